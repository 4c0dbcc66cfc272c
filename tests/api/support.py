from django.test import Client

from accounts.access import SERVICE
from accounts.auth.tokens import issue_token
from tests.world import person

ROOT = "/api/v1/"


class Caller:
    """A person with a token, named after their role unless one is given.

    Paths are relative to the API's root.
    """

    def __init__(self, name, role=None, ceiling="", **token):
        self.user = person(name, role).user
        self.token, self.secret = issue_token(
            actor=SERVICE,
            user=self.user,
            name="test",
            role=ceiling,
            **token,
        )
        self.client = Client(headers={"Authorization": f"Bearer {self.secret}"})

    def get(self, path, **query):
        return self.client.get(ROOT + path, query)

    def post(self, path, body="", key=None):
        return self.client.post(ROOT + path, body, "application/json", headers=_keyed(key))

    def upload(self, path, fields, key=None):
        return self.client.post(ROOT + path, fields, headers=_keyed(key))

    def patch(self, path, body):
        return self.client.patch(ROOT + path, body, "application/json")

    def rows(self, path, **query):
        """Every page of a list."""
        reply, found = self.get(path, **query), []
        while True:
            assert reply.status_code == 200, reply.content
            found += reply.json()["results"]
            if reply.json()["next"] is None:
                return found
            reply = self.client.get(reply.json()["next"])


def refusal(reply):
    """The status and code of an error, which must have the common shape."""
    assert reply["Content-Type"] == "application/json"
    assert reply.json()["message"]
    return reply.status_code, reply.json()["code"]


def _keyed(key):
    return {} if key is None else {"Idempotency-Key": key}
