"""One admin, through the API, stores keys that see less and decides unclear payments."""

from datetime import timedelta
from decimal import Decimal as D

import pytest
from django.core.files.uploadedfile import SimpleUploadedFile
from django.utils import timezone

from tests.api.support import Caller
from tests.imports.support import as_csv, row
from tests.orders.desk import market
from tests.world import FIRST, SETTLE

FIRM = "accounts/firm/"
AUTOMATIC = {"assets": {"USD": {"auto_leg_limit": "50000", "auto_daily_limit": "100000"}}}


@pytest.fixture
def world(make_world):
    world = make_world(locks_legs=False)
    world.run("mirror.reference")
    return world


@pytest.fixture
def solo(world):
    return Caller("solo", "admin")


def ok(reply):
    assert reply.status_code < 300, reply.content
    return reply.json()


def poll(world, *waits):
    for seconds in waits or (2,):
        world.clock.shift(seconds)
        world.run(*FIRST[: FIRST.index("reconcile.run") + 1])


def store(solo, **keys):
    return ok(solo.patch(FIRM, {"credentials": keys}))


def buy(firm):
    return firm.prime_trade("BTC-USD", "buy", quantity="0.5", price="64000")


def policy_runs(world):
    world.catch_up(5)
    world.catch_up(5)
    world.run("instructions.run")


def history(world):
    return list(world.account.breaks.values_list("kind", "status", "reason", "difference"))


def borrow_stream(world, solo):
    """Stores another firm's stream key beside a REST key that cannot list stream keys, then the
    usual REST key.
    """
    other = world.sandbox.add_firm("other", "pro", balances={"USD": "1"})
    assert (
        solo.patch(FIRM, {"credentials": {"prime_ws": other.credentials["prime_ws"]}}).status_code
        == 409
    )
    store(solo, rest=world.firm.add_key(prime_ops=False), prime_ws=other.credentials["prime_ws"])
    store(solo, rest=world.firm.credentials["rest"])
    return other


def test_a_key_that_sees_less_does_not_make_the_policy_pay_a_paid_leg(world, solo):
    world.set_controls(policy=AUTOMATIC)
    buy(world.firm)
    poll(world)
    world.firm.create_batch()
    world.clock.shift(2)
    world.firm.post_entry("USD", "-32000", "transfer", refid="BYHAND")
    world.firm.deposit("USD", "32000")  # so that the balance does not give the payment away
    world.clock.shift(2)
    store(solo, rest=world.firm.add_key(query_from=timezone.now()))
    policy_runs(world)  # before the hourly read of the key

    assert world.calls(SETTLE) == []
    assert world.account.instructions.get().result["warnings"] == ["ledger_unread"]


def test_a_stream_key_does_not_make_the_policy_pay_for_a_cancelled_trade(world, solo):
    world.set_controls(policy=AUTOMATIC)
    world.firm.behave(confirm_delay_seconds=None)
    trade_id = buy(world.firm)
    poll(world)
    batch_id = world.firm.create_batch()
    poll(world)
    other = borrow_stream(world, solo)
    other.prime_trade(at=timezone.now())
    world.clock.shift(2)
    world.firm.cancel_trade(trade_id)
    world.firm.confirm(batch_id)
    poll(world)
    policy_runs(world)

    assert world.calls(SETTLE) == []


def test_another_firms_stream_does_not_explain_a_booked_trade(world, solo):
    buy(world.firm)
    poll(world)
    at = timezone.now()
    books = as_csv([row("GHOST", time=at.isoformat(), quantity="2", price="61000")])
    ok(solo.upload(FIRM + "imports/", {"file": SimpleUploadedFile("books.csv", books)}))
    poll(world, 30, 400, 5)
    ghost = world.account.breaks.filter(kind="missing_at_kraken", status="open").first()
    assert ghost

    borrow_stream(world, solo).prime_trade("BTC-USD", "buy", quantity="2", price="61000", at=at)
    poll(world, 5)
    store(solo, prime_ws=world.firm.credentials["prime_ws"])
    poll(world, 5, 400)

    ghost.refresh_from_db()
    assert ghost.status == "open", history(world)


def test_a_key_with_a_start_date_does_not_close_a_balance_mismatch(world, solo):
    poll(world)
    world.firm.delay_ledger(10**7)
    world.firm.post_entry("ETH", "40")
    poll(world, 2, 30, 400)
    assert world.breaks() == [("balance_mismatch", "ETH", D(40))], history(world)
    store(solo, rest=world.firm.add_key(query_from=timezone.now() - timedelta(days=3650)))
    poll(world, 5, 400)

    assert world.breaks() == [("balance_mismatch", "ETH", D(40))], history(world)


def test_a_key_with_a_start_date_does_not_bury_a_loss_that_changes_form(world, solo):
    poll(world)
    world.firm.delay_ledger(10**7)
    world.firm.post_entry("USD", "-90000")
    poll(world, 2, 30, 400)
    assert world.breaks() == [("balance_mismatch", "USD", D(-90000))], history(world)
    world.firm.post_entry("USD", "3")  # any later entry turns the mismatch into a gap
    poll(world, 15, 15)
    store(solo, rest=world.firm.add_key(query_from=timezone.now()))
    poll(world, 5, 400, 8 * 86400)

    assert [difference for *_, difference in world.breaks()] == [D(-90000)], history(world)


def withdrawn_with_payment_in_doubt(world, solo):
    """The policy pays. The money leaves, its ledger row is late, and Kraken withdraws the batch."""
    world.set_controls(policy=AUTOMATIC)
    world.firm.prime_trade("BTC-USD", "buy", quantity="16", price="64000")
    # so the batch has one leg
    world.firm.prime_trade("BTC-USD", "sell", quantity="16", price="62000")
    poll(world)
    batch_id = world.firm.create_batch()
    poll(world)
    world.firm.delay_ledger(3600)
    world.run("instructions.autopay", "instructions.run")
    assert len(world.calls(SETTLE)) == 1
    world.firm.withdraw_batch(batch_id)
    for seconds in (5, 60, 60, 900):
        world.catch_up(seconds)
    payment = world.account.instructions.get(kind="settle_leg")
    assert payment.code == "needs_person"
    assert ("transfer_mismatch", "USD", D(-32000)) in world.breaks(), history(world)
    return payment


def test_deciding_a_payment_does_not_make_the_policy_pay_the_same_trades_again(world, solo):
    payment = withdrawn_with_payment_in_doubt(world, solo)
    ok(
        solo.post(
            f"{FIRM}instructions/{payment.pk}/decide/",
            {"happened": False, "reason": "Nothing left"},
        ),
    )
    world.catch_up(5)
    ok(
        solo.post(
            f"{FIRM}instructions/",
            {"kind": "create_batch", "asset_kind": "currency"},
            key="batch",
        ),
    )
    world.run("instructions.run")
    policy_runs(world)
    assert world.account.batches.count() == 2

    assert (len(world.calls(SETTLE)), world.firm.balance("USD")) == (1, D(968000)), history(world)


def test_deciding_a_payment_does_not_close_its_break_as_agreeing(world, solo):
    payment = withdrawn_with_payment_in_doubt(world, solo)
    ok(
        solo.post(
            f"{FIRM}instructions/{payment.pk}/decide/",
            {"happened": False, "reason": "Nothing left"},
        ),
    )
    world.catch_up(5)
    world.catch_up(5)

    assert world.account.breaks.get(kind="transfer_mismatch", asset="USD").status == "open", (
        history(world)
    )


def test_deciding_that_a_filled_order_failed_does_not_free_the_daily_limit(world, solo):
    limits = {
        "max_value": "100000",
        "max_price_distance_percent": "10",
        "max_daily_value": "100000",
    }
    world.set_controls(policy={"orders": limits})
    body = {"pair": "BTC/USD", "orders": [market(quantity="1")]}
    [first] = ok(Caller("operator").post(f"{FIRM}orders/", body, key="one"))["instructions"]
    ok(solo.post(f"{FIRM}instructions/{first['id']}/approve/"))
    world.firm.lose_reply("AddOrder")
    world.firm.fail_call("ClosedOrders", "EGeneral:Permission denied", times=2)
    for seconds in (0, 41, 61):
        world.clock.shift(seconds)
        world.run("instructions.run")
    assert len(world.firm.orders) == 1 and world.account.instructions.get().code == "needs_person"
    ok(
        solo.post(
            f"{FIRM}instructions/{first['id']}/decide/",
            {"happened": False, "reason": "Looked"},
        ),
    )
    world.wait(120)

    reply = solo.post(f"{FIRM}orders/", body, key="two")
    assert reply.status_code == 409, reply.json()
