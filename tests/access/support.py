import base64
import hmac
import time

from django.test import Client

from accounts.access import SERVICE
from accounts.auth import second_factor
from accounts.models import AuditEntry
from accounts.people import set_password
from tests.world import person

PASSWORD = "a long pass phrase"


def with_password(name, role=None):
    actor = person(name, role)
    set_password(actor=SERVICE, user=actor.user, password=PASSWORD)
    return actor


def sign_in(name, password=PASSWORD, client=None, **headers):
    return (client or Client()).post("/login/", {"username": name, "password": password}, **headers)


def session_of(actor):
    client = Client()
    client.force_login(actor.user)
    return client


def is_signed_in(client):
    return client.get("/profile/").status_code == 200


def app_code(secret):
    """RFC 6238, worked out here so that the service is not checked against itself."""
    mac = hmac.digest(base64.b32decode(secret), (int(time.time()) // 30).to_bytes(8), "sha1")
    return f"{(int.from_bytes(mac[mac[-1] & 15 :][:4]) & 0x7FFFFFFF) % 10**6:06}"


class Phone:
    """An authenticator app that someone has set up."""

    def __init__(self, actor, clock):
        second_factor.begin_setup(actor=actor)
        self.secret, self.clock = second_factor.pending_secret(actor=actor)[0], clock
        self.recovery_codes = second_factor.confirm_setup(actor=actor, code=app_code(self.secret))

    def next_code(self):
        self.clock.shift(30)
        return app_code(self.secret)


def logged(*actions):
    return list(AuditEntry.objects.filter(action__in=actions).order_by("id"))
