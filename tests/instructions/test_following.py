"""What became of a payment: every unclear end is either read from Kraken or decided by a second
person.
"""

from decimal import Decimal

import pytest
from django.urls import reverse

from accounts.access import Actor
from accounts.errors import Conflict, Forbidden
from accounts.people import add_user
from settlement.instructions.decisions import approve, decide_unknown
from settlement.instructions.requests import request_payment
from tests.access.support import PASSWORD, session_of
from tests.world import GET, SETTLE


def fresh(payment):
    payment.refresh_from_db()
    return payment.state, payment.code, payment.transfer_status


def decide(world, payment, happened):
    return decide_unknown(
        actor=world.approver,
        instruction=payment,
        happened=happened,
        reason="Seen on Kraken's site",
    )


def krakens_leg(world, batch):
    return world.firm._settlement.batches[batch.kraken_id].legs["USD"]


def accepted_and_never_shown(world, batch):
    world.firm.behave(transfer_delay_seconds=None)
    payment = world.pay(batch, "USD")
    transfer = krakens_leg(world, batch).transfers.pop()
    world.catch_up(5)
    assert fresh(payment) == ("succeeded", "", "pending")
    world.catch_up(60)
    return payment, transfer


def test_an_accepted_payment_that_reads_never_show_waits_for_a_person(world, batch):
    payment, _ = accepted_and_never_shown(world, batch)
    world.catch_up(86400)

    assert fresh(payment) == ("succeeded", "needs_person", "pending")
    assert (len(world.events("transfer.unconfirmed")), world.events("transfer.failed")) == (1, [])
    assert world.blockers(batch, "USD") == ["transfer_in_progress"]
    with pytest.raises(Forbidden):
        decide_unknown(
            actor=world.operator,
            instruction=payment,
            happened=False,
            reason="I think so",
        )

    url = reverse("give_outcome", args=["firm", payment.pk])
    browser = session_of(world.approver)
    assert url in browser.get(reverse("instruction", args=["firm", payment.pk])).content.decode()
    browser.post(url, {"happened": "no", "reason": "Kraken's desk says that nothing moved"})

    assert fresh(payment) == ("succeeded", "decided", "failed")
    assert [warning["code"] for warning in world.request(batch, "USD").warnings] == [
        "earlier_payment_decided",
    ]


def test_a_leg_that_a_person_saw_paid_is_not_offered_again(world, batch):
    payment, _ = accepted_and_never_shown(world, batch)
    decide(world, payment, happened=True)

    assert (fresh(payment), world.blockers(batch, "USD")) == (
        ("succeeded", "decided", "completed"),
        ["possibly_paid"],
    )


def test_reads_that_catch_up_end_the_wait_for_a_person(world, batch):
    payment, transfer = accepted_and_never_shown(world, batch)
    krakens_leg(world, batch).transfers.append(transfer)
    world.firm.complete(batch.kraken_id)
    world.catch_up(5)

    assert fresh(payment) == ("succeeded", "", "completed")


def test_a_running_transfer_cannot_be_decided(world, batch):
    world.firm.behave(transfer_delay_seconds=None)
    payment = world.pay(batch, "USD")
    world.catch_up(3600)

    with pytest.raises(Conflict):
        decide(world, payment, happened=False)
    assert fresh(payment) == ("succeeded", "", "pending")


@pytest.mark.parametrize(
    ("error", "seconds"),
    [("EGeneral:Permission denied", 5), ("EService:Unavailable", 901)],
)
def test_an_unknown_payment_that_cannot_be_read_back_can_be_decided(world, batch, error, seconds):
    world.firm.lose_reply(SETTLE)
    payment = world.pay(batch, "USD")
    with pytest.raises(Conflict, match="still reading"):
        decide(world, payment, happened=True)
    world.firm.fail_call(GET, error, times=100)
    world.clock.shift(seconds)
    world.run("instructions.run")

    decide(world, payment, happened=True)

    assert (fresh(payment), world.blockers(batch, "USD")) == (
        ("succeeded", "decided", ""),
        ["possibly_paid"],
    )


def test_a_lost_payment_is_not_called_failed_while_the_ledger_shows_its_debit(world, batch):
    world.firm.drop_request(SETTLE)
    payment = world.pay(batch, "USD")
    world.firm.post_entry("USD", "-32012.80", "transfer")
    world.catch_up(1)
    world.catch_up(61)

    assert fresh(payment) == ("unknown", "needs_person", "")


def test_a_lost_payment_that_ran_and_failed_unseen_by_the_worker_is_a_failed_transfer(world, batch):
    """Only the stored revisions show this transfer: the leg ends just as it began."""
    world.firm.behave(transfer_delay_seconds=None)
    world.firm.lose_reply(SETTLE)
    payment = world.pay(batch, "USD")
    world.run("batches.follow")
    krakens_leg(world, batch).transfers.pop()

    world.run("instructions.run")
    assert fresh(payment) == ("succeeded", "read_back", "pending")
    world.run("instructions.run")
    assert fresh(payment) == ("succeeded", "read_back", "failed")


def test_where_kraken_lists_no_transfers_the_ledger_tells_the_rest_of_a_short_leg(world):
    world.firm.behave(lists_transfers=False)
    world.firm.short_transfer("USD", by="100")
    world.firm.short_transfer("USD", by="1")
    batch, asked = world.open_batch(), []
    for status in ("short", "short", "completed"):
        payment = world.pay(batch, "USD")
        world.catch_up(5)
        asked.append(Decimal(payment.figures["outstanding"]))
        assert fresh(payment) == ("succeeded", "", status)
    world.catch_up(900)

    assert asked == [Decimal("32012.80"), 100, 1]
    assert (world.firm.balance("USD"), world.breaks()) == (Decimal("967987.20"), [])


def test_a_leg_that_is_part_paid_by_an_unknown_amount_is_possibly_paid(world):
    world.firm.behave(lists_transfers=False)
    world.firm.short_transfer("USD", by="100")
    batch = world.open_batch()
    world.firm.settle(batch.kraken_id, "USD")
    world.catch_up(5)

    assert world.blockers(batch, "USD") == ["possibly_paid"]


@pytest.mark.parametrize("change", ["amount", "trades"])
def test_a_batch_that_kraken_changes_after_approval_is_not_paid(world, change):
    """The override covers the proof, and the transfers make up for the amount, so only the figures
    stand in the way.
    """
    world.firm.prime_trade("ETH-USD", "buy", quantity="1", price="2500", hidden=True)
    world.firm.short_transfer("USD", by="100")
    batch = world.open_batch()
    world.firm.settle(batch.kraken_id, "USD")
    world.catch_up(5)
    payment = world.approved(batch, "USD", override_reason="A trade is late")
    if change == "amount":
        krakens_leg(world, batch).amount += 7
        krakens_leg(world, batch).transfers[0].moved += 7
    else:
        world.firm._settlement.batches[batch.kraken_id].trade_ids[0] = "another trade"

    world.run("instructions.run")

    assert (fresh(payment)[:2], world.calls(SETTLE)) == (("void", "figures_moved"), [])


def test_logins_that_one_admin_set_up_are_one_person(world, batch):
    world.set_controls(policy={"assets": {"USD": {"two_approvers_above": "1"}}})
    puppet = Actor(add_user(actor=world.admin, name="puppet", role="approver", password=PASSWORD))
    own = request_payment(
        actor=world.admin,
        account=world.account,
        batch_id=batch.kraken_id,
        asset="USD",
    )
    with pytest.raises(Forbidden):
        approve(actor=puppet, instruction=own)
    world.clock.shift(86401)
    world.run("instructions.run")

    payment = approve(actor=puppet, instruction=world.request(batch, "USD"))
    with pytest.raises(Forbidden):
        approve(actor=world.admin, instruction=payment)
    assert approve(actor=world.approver, instruction=payment).state == "queued"
