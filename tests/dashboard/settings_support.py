from datetime import time, timedelta
from html.parser import HTMLParser

from django.urls import reverse
from django.utils import timezone

from accounts.access import SERVICE
from accounts.auth.tokens import issue_token
from accounts.models import Account, Grant
from settlement.events.deliveries import send_test
from settlement.events.destinations import add_channel, add_webhook
from settlement.events.models import Destination, Event
from settlement.instructions.controls import change_controls
from settlement.instructions.schedules import set_schedule
from settlement.jobs.queue import enrol
from tests.dashboard.support import url
from tests.world import person

LOOPBACK = "http://127.0.0.1:9/hooks/path-is-secret"


class _Inputs(HTMLParser):
    def __init__(self):
        super().__init__()
        self.values, self.select = {}, ""

    def handle_starttag(self, tag, attrs):
        attrs = dict(attrs)
        if tag == "select":
            self.select = attrs["name"]
        elif tag == "option" and ("selected" in attrs or self.select not in self.values):
            self.values[self.select] = attrs["value"]
        elif tag == "input" and attrs["type"] != "checkbox":
            self.values[attrs["name"]] = attrs.get("value", "")
        elif tag == "input" and "checked" in attrs:
            self.values.setdefault(attrs["name"], []).append(attrs.get("value", "on"))


def filled(response):
    """What the page's form would send, untouched."""
    inputs = _Inputs()
    inputs.feed(response.content.decode())
    return inputs.values


def submit(client, address, **changes):
    return client.post(address, filled(client.get(address)) | changes, follow=True)


def new_account(name="firm"):
    """One that Kraken is never asked about."""
    account = Account.objects.create(slug="firm", name=name)
    enrol()
    return account


def add_rows(account, number, name="Row"):
    """One more of everything that the settings pages list."""
    admin, member, now = person("admin"), person(f"member-{number}", role=""), timezone.now()
    Grant.objects.create(user=member.user, account=account, role="viewer")
    issue_token(actor=SERVICE, user=member.user, name=name)
    change_controls(actor=admin, account=account, policy={"approval_minutes": 200 - number})
    change_controls(
        actor=admin,
        account=account,
        policy={"assets": {"USD": {"auto_leg_limit": "50000"}}},
    )
    add_webhook(actor=admin, name=name, account=account, url=LOOPBACK, allow_internal=True)
    add_channel(
        actor=admin,
        kind="email",
        name=name,
        account=account,
        recipients=["desk@example.com"],
    )
    first = Destination.objects.earliest("id")
    send_test(actor=admin, destination=first).attempts.create(at=now, status=500, error=name)
    event = Event.objects.create(account=account, type="leg.settled", summary=name, data={})
    first.deliveries.create(event=event, state="failed", due_at=None)
    schedule = set_schedule(
        actor=admin,
        account=account,
        asset_kind="currency",
        cut_offs=[time(16)],
        time_zone="UTC",
    )
    schedule.slots.create(at=now - timedelta(days=number), state="missed", detail=name)
    account.feeds.create(source="ledger", wallet=f"W{number}", refusal=name)
    account.jobs.filter(kind="mirror.ledger").update(failures=2, error=name)


def settings_pages():
    """Each address, with the least role that may open it.

    `service` is an admin of every account.
    """
    hook, someone = Destination.objects.earliest("id").pk, person("admin").user.pk
    for_admin = (
        "edit_account",
        "go_live",
        "edit_controls",
        "account_codes",
        "grants",
        "account_audit_log",
    )
    for_service = (
        "administration",
        "connect_account",
        "people",
        "add_person",
        "all_tokens",
        "destinations",
        "audit_log",
    )
    return {
        **{url(name): "viewer" for name in ("account_settings", "schedules", "controls", "jobs")},
        **{url(name): "operator" for name in ("connection", "check_account")},
        **{url(name): "admin" for name in for_admin},
        url("replace_key", "rest"): "admin",
        url("edit_schedule", "currency"): "admin",
        **{reverse(name): "service" for name in for_service},
        **{
            reverse(name, args=[hook]): "service"
            for name in ("destination", "edit_destination", "rotate_secret")
        },
        reverse("add_destination", args=["webhook"]): "service",
        reverse("person", args=[someone]): "service",
        reverse("reset_person", args=[someone, "password"]): "service",
    }
