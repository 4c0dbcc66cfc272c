from decimal import Decimal

import pytest

from accounts.errors import Conflict
from accounts.models import AuditEntry
from settlement.instructions.requests import request_batch
from tests.world import CREATE


def test_a_batch_goes_from_creation_to_completed_with_no_break(world, batch):
    leg = world.leg(batch, "USD")
    assert (leg.direction, leg.amount, leg.proof) == ("outgoing", Decimal("32012.80"), "proven")
    assert world.blockers(batch, "USD") == []
    assert world.blockers(batch, "BTC") == ["not_outgoing"]

    payment = world.pay(batch, "USD")
    world.wait(10)
    world.wait(600)

    batch.refresh_from_db()
    payment.refresh_from_db()
    assert (batch.status, payment.state, payment.transfer_status) == (
        "completed",
        "succeeded",
        "completed",
    )
    assert [(paid.asset, paid.amount) for paid in world.firm.payments] == [
        ("USD", Decimal("32012.80")),
    ]
    assert not world.account.breaks.exists()
    assert not [call for call in world.firm.calls if call.error]
    steps = (
        world.account.events.filter(subject=f"batch:{batch}")
        .exclude(type="leg.waiting")
        .order_by("id")
    )
    assert [event.type for event in steps][-3:] == ["leg.settled", "leg.settled", "batch.completed"]
    trail = AuditEntry.objects.filter(subject=str(payment)).order_by("id")
    assert [(entry.action, entry.actor) for entry in trail] == [
        ("instruction.requested", "operator"),
        ("instruction.approved", "approver"),
        ("instruction.queued", "approver"),
        ("instruction.sending", ""),
        ("instruction.succeeded", ""),
        ("transfer.completed", ""),
    ]
    assert trail.get(action="instruction.succeeded").trace_id


def test_tokenized_equities_settle_in_a_batch_of_their_own(world):
    world.firm.prime_trade("AAPLx-USD", "buy", quantity="10", price="230")
    batch = world.open_batch("tokenized_equity")

    assert [(leg.asset, leg.proof) for leg in batch.legs.all()] == [
        ("AAPLx", "proven"),
        ("USD", "proven"),
    ]
    world.pay(batch, "USD")
    world.catch_up(600)

    batch.refresh_from_db()
    assert batch.status == "completed"
    assert world.breaks() == []  # the BTC trade belongs to the other kind


@pytest.mark.parametrize(
    ("kind", "code"),
    [("tokenized_equity", "no_trades"), ("currency", "batch_active")],
)
def test_a_refused_creation_says_why(world, batch, kind, code):
    world.firm.prime_trade("BTC-USD", "buy", quantity="1", price="64000")
    instruction = request_batch(actor=world.operator, account=world.account, asset_kind=kind)
    world.run("instructions.run")

    instruction.refresh_from_db()
    assert (instruction.state, instruction.code) == ("failed", code)


def test_a_lost_creation_reply_is_read_back(world):
    world.catch_up()
    world.firm.lose_reply(CREATE)
    instruction = request_batch(actor=world.operator, account=world.account)
    world.run("instructions.run")
    instruction.refresh_from_db()
    assert instruction.state == "unknown"
    with pytest.raises(Conflict, match="unknown"):
        request_batch(actor=world.operator, account=world.account)

    world.run("instructions.run")

    instruction.refresh_from_db()
    assert (instruction.state, instruction.result["batch"]) == (
        "succeeded",
        world.account.batches.get().kraken_id,
    )
    assert len(world.calls(CREATE)) == 1


def test_an_older_batch_is_not_taken_for_a_creation_that_never_arrived(world):
    world.firm.complete(world.firm.create_batch())
    world.firm.drop_request(CREATE)
    instruction = request_batch(actor=world.operator, account=world.account)
    world.run("instructions.run", "instructions.run")
    world.catch_up(61)

    instruction.refresh_from_db()
    assert (instruction.state, instruction.code) == ("failed", "no_trace")


@pytest.mark.parametrize("delay", [0, 120])
def test_a_failed_transfer_leaves_the_leg_to_be_paid_again(world, batch, delay):
    world.firm.behave(transfer_delay_seconds=delay, locks_legs=True)
    world.firm.fail_transfer("USD")
    first = world.pay(batch, "USD")
    world.catch_up()
    world.catch_up(130)

    first.refresh_from_db()
    assert first.transfer_status == "failed"
    assert len(world.events("transfer.failed")) == 1
    assert world.blockers(batch, "USD") == []

    world.pay(batch, "USD")
    world.catch_up(130)
    world.catch_up(600)
    assert world.leg(batch, "USD").status == "settled"
    assert world.firm.balance("USD") == Decimal("967987.20")
    assert world.breaks() == []


def test_after_a_short_transfer_only_the_rest_is_approved_and_paid(world, batch):
    world.firm.short_transfer("USD", by="12.80")
    first = world.pay(batch, "USD")
    world.catch_up(5)

    first.refresh_from_db()
    assert (first.transfer_status, world.leg(batch, "USD").status) == ("short", "partially_settled")
    assert len(world.events("transfer.short")) == 1

    second = world.pay(batch, "USD")
    world.catch_up(600)
    assert Decimal(second.figures["outstanding"]) == Decimal("12.80")
    assert world.firm.balance("USD") == Decimal("967987.20")
    assert world.breaks() == []
