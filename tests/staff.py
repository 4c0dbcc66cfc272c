"""An admin, an operator and an approver who work through the API, and a call that stalls on its
way.
"""

import socket

import httpx
import pytest
from django.test import Client

from kraken_gateway.transport import Exchange
from tests.api.support import Caller
from tests.dashboard.support import text, url
from tests.funding.desk import POLICY

FIRM = "accounts/firm/"
TO_FUTURES = {"kind": "wallet_transfer", "asset": "USD", "amount": "1000"}
FROM_FUTURES = TO_FUTURES | {"kind": "futures_transfer"}


class Staff:
    """Everything goes through the API."""

    def __init__(self, world):
        self.world, self.firm = world, world.firm
        self.admin, self.operator, self.approver = (
            Caller("admin"),
            Caller("operator"),
            Caller("approver"),
        )

    def ask(self, who, route, body):
        reply = who.post(FIRM + route, body)
        assert reply.status_code == 201, reply.content
        return reply.json().get("instructions", [reply.json()])[0]

    def act(self, who, instruction, action, body=""):
        return who.post(f"{FIRM}instructions/{instruction['id']}/{action}/", body)

    def send(self, *instructions):
        for instruction in instructions:
            assert self.act(self.approver, instruction, "approve").json()["state"] == "queued"
        self.world.run("instructions.run")

    def look(self, instruction, *waits):
        for seconds in waits:
            self.world.clock.shift(seconds)
            self.world.run("mirror.ledger", "mirror.balances", "instructions.run")
        now = self.admin.get(f"{FIRM}instructions/{instruction['id']}/").json()
        return now["state"], now["code"]

    def store_key(self, purpose, key):
        reply = self.admin.patch(FIRM, {"credentials": {purpose: key}})
        assert reply.status_code == 200, reply.content

    def page(self, instruction):
        browser = Client()
        browser.force_login(self.approver.user)
        return text(browser.get(url("instruction", instruction["id"])))


@pytest.fixture
def staff(make_world):
    world = make_world(balances={"USD": "500000", "BTC": "10"})
    world.run("mirror.reference", "mirror.key", "mirror.ledger", "mirror.balances")
    world.set_controls(policy=POLICY)
    return Staff(world)


@pytest.fixture
def stall(staff, monkeypatch):
    """Delays the next call to an endpoint on its way to the sandbox, and gives the function that
    delivers it.

    The sandbox's `hold_request` does not serve here, since it holds a call whose nonce has already
    been accepted.
    """
    send = Exchange.send

    def plan(endpoint):
        held = []

        def delayed(exchange, method, address, headers, body, timeout_seconds):
            if held or not address.partition("?")[0].endswith(f"/{endpoint}"):
                return send(exchange, method, address, headers, body, timeout_seconds)
            held.append(httpx.Request(method, address, headers=headers, content=body))
            with socket.create_server(("127.0.0.1", 0)) as silent:
                return send(
                    exchange,
                    method,
                    f"http://127.0.0.1:{silent.getsockname()[1]}/",
                    headers,
                    body,
                    1,
                )

        def deliver():
            with httpx.Client(trust_env=False) as client:
                client.send(held[0])

        monkeypatch.setattr(Exchange, "send", delayed)
        return deliver

    return plan
