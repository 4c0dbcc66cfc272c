"""What a program sees of a leg's deadline and warnings, and how it approves."""

from datetime import datetime, time, timedelta

import pytest

from settlement.instructions.schedules import set_schedule
from tests.api.support import refusal
from tests.api.test_settling import BATCHES, INSTRUCTIONS, legs
from tests.funding.desk import requester, set_policy
from tests.orders.desk import Desk, market, send
from tests.world import SETTLE

# For each kind: how to request one, and the call that reads its price.
PRICED = {
    "spot_orders": (lambda world: Desk(world).ask(market())[0], "Depth"),
    "futures_batch": (lambda world: Desk(world).ask_futures(send()), "tickers"),
    "wallet_transfer": (
        lambda world: requester(world, "wallet_transfer")("1", asset="BTC"),
        "Ticker",
    ),
}


@pytest.fixture
def batch(world):
    world.firm.prime_trade("BTC-USD", "buy", quantity="0.5", price="64000")
    return world.open_batch()


def stray_debit(world, amount):
    world.firm.post_entry("USD", f"-{amount}", "transfer")
    world.catch_up(5)


def approving(instruction):
    return f"{INSTRUCTIONS}{instruction.pk}/approve/"


def test_a_leg_shows_when_it_is_due(api, world, batch):
    viewer = api("viewer")
    assert legs(viewer, batch)["USD"]["due_at"] is None

    schedule = {"cut_offs": [time(10)], "time_zone": "UTC", "settle_within_minutes": 90}
    set_schedule(actor=world.admin, account=world.account, asset_kind="currency", **schedule)

    usd = legs(viewer, batch)["USD"]
    assert datetime.fromisoformat(usd["due_at"]) == batch.created_at + timedelta(minutes=90)
    assert usd in viewer.rows(BATCHES)[0]["legs"]


def test_a_leg_shows_its_warnings_apart_from_its_blockers(api, world, batch):
    viewer = api("viewer")
    usd = legs(viewer, batch)["USD"]
    assert (usd["warnings"], usd["warning_messages"]) == ([], {})

    stray_debit(world, "16000")

    usd = legs(viewer, batch)["USD"]
    assert (usd["blockers"], usd["warnings"]) == ([], ["unexplained_debit"])
    assert list(usd["warning_messages"]) == ["unexplained_debit"]
    assert "16000" in usd["warning_messages"]["unexplained_debit"]
    assert usd in viewer.rows(BATCHES)[0]["legs"]


@pytest.mark.parametrize(
    "keys",
    [(None, None, None), ("first", "second", "third")],
    ids=["no key", "keys"],
)
def test_an_approval_hands_back_the_latest_warnings(api, world, batch, keys):
    approver, payment = api("approver"), world.request(batch, "USD")
    stray_debit(world, "16000")
    first = approver.post(approving(payment), key=keys[0])
    stray_debit(world, "700")
    second = approver.post(approving(payment), {"seen": first.json()["seen"]}, key=keys[1])

    assert refusal(first) == refusal(second) == (409, "warnings_changed")
    assert (second.json()["warnings"], payment.approvals.count()) == (["unexplained_debit"], 0)

    approved = approver.post(
        approving(payment),
        {"seen": second.json()["seen"]},
        key=keys[2],
    ).json()
    world.run("instructions.run")

    [approval] = approved["approvals"]
    assert [warning["code"] for warning in approval["warnings"]] == ["unexplained_debit"]
    assert (approved["state"], approved["warnings"], len(world.calls(SETTLE))) == ("queued", [], 1)


def test_the_key_of_a_refused_approval_approves_nothing(api, world, batch):
    approver, payment = api("approver"), world.request(batch, "USD")
    stray_debit(world, "16000")
    refused = approver.post(approving(payment), key="once")

    again = approver.post(approving(payment), key="once")
    with_seen = approver.post(approving(payment), {"seen": refused.json()["seen"]}, key="once")

    assert (again.json(), again["Idempotent-Replayed"]) == (refused.json(), "true")
    assert (refusal(with_seen), payment.approvals.count()) == ((422, "idempotency_key_reused"), 0)


@pytest.mark.parametrize("kind", PRICED)
def test_a_repeated_approval_of_an_order_or_a_transfer_reads_the_price_and_approves_once(
    api,
    world,
    kind,
):
    request, price_call = PRICED[kind]
    set_policy(world)
    world.run("mirror.reference", "mirror.balances")
    approver, instruction = api("approver"), request(world)

    def reads():
        return sum(call.endpoint == price_call for call in world.sandbox.calls)

    before = reads()
    first, again = (approver.post(approving(instruction), key="once") for _ in range(2))

    assert (first.status_code, first.json()["state"]) == (200, "queued")
    assert (again.json(), again["Idempotent-Replayed"]) == (first.json(), "true")
    assert (reads() - before, instruction.approvals.count()) == (1, 1)


def test_an_order_that_its_approval_finds_too_dear_stays_void_under_a_key(api, world):
    [order] = Desk(world).ask(market())
    world.firm.set_price("BTC/USD", "80000")

    assert refusal(api("approver").post(approving(order), key="once")) == (409, "figures_moved")
    order.refresh_from_db()
    assert order.state == "void"
