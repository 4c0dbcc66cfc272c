"""The practice Kraken here pays a leg as often as it is asked, so only the service stands in the
way.
"""

from decimal import Decimal
from functools import partial

import pytest
from django.db import DatabaseError, IntegrityError, transaction
from django.utils import timezone

from accounts.errors import Conflict, Forbidden
from kraken_gateway.signing import ApiKey
from settlement.instructions import worker
from settlement.instructions.decisions import approve, cancel, reject
from settlement.instructions.kinds.settle_leg import SettleLeg
from settlement.instructions.models import Approval, Instruction
from settlement.instructions.requests import request_payment
from settlement.jobs.runner import run_job
from settlement.mirror.accounts import change_account
from tests.threads import at_once
from tests.world import GET, SETTLE, person


def state(instruction):
    instruction.refresh_from_db()
    return instruction.state


@pytest.mark.parametrize("how", ["drop", "500", "garbled"])
def test_a_lost_reply_is_read_back_and_never_sent_again(world, batch, how):
    world.firm.lose_reply(SETTLE, how=how)
    payment = world.pay(batch, "USD")
    assert payment.state == "unknown"
    with pytest.raises(Conflict) as refusal:
        world.request(batch, "USD")
    assert refusal.value.code == "subject_busy"

    world.catch_up(5)
    world.catch_up(600)

    assert (state(payment), payment.code) == ("succeeded", "read_back")
    assert len(world.firm.payments) == len(world.calls(SETTLE)) == 1
    assert world.breaks() == []


def test_an_error_that_hides_a_payment_is_read_back(world, batch):
    world.firm.fail_reply(SETTLE, "EService:Unavailable")
    payment = world.pay(batch, "USD")
    world.catch_up(5)

    assert (state(payment), len(world.firm.payments)) == ("succeeded", 1)


def test_a_request_that_never_arrived_fails_only_after_a_minute_of_reads(world, batch):
    world.firm.drop_request(SETTLE)
    payment = world.pay(batch, "USD")
    world.clock.shift(3600)  # time without reads proves nothing
    world.run("instructions.run")
    world.clock.shift(50)
    world.run("instructions.run")
    assert state(payment) == "unknown"

    world.catch_up(11)

    assert (state(payment), payment.code, world.firm.payments) == ("failed", "no_trace", [])
    assert f"When it was sent: {SETTLE} was sent, but its reply was not received" in payment.detail
    assert state(world.request(batch, "USD")) == "awaiting_approval"


def test_it_stays_unknown_while_kraken_cannot_be_read(world, batch):
    world.firm.lose_reply(SETTLE)
    payment = world.pay(batch, "USD")
    world.firm.fail_call(GET, times=100)
    for _ in range(3):
        world.catch_up(100)

    assert state(payment) == "unknown"


def test_a_task_delivered_twice_pays_once(world, batch):
    payment = world.approved(batch, "USD")
    job = world.account.jobs.get(kind="instructions.run")

    ran = at_once(*[partial(run_job, job.pk)] * 3)
    # a run may wake the job again
    assert (set(ran), len(world.firm.payments)) in [({True}, 1), ({True, False}, 1)]
    world.run("instructions.run")

    assert (state(payment), len(world.firm.payments)) == ("succeeded", 1)


def test_two_senders_that_slip_past_the_job_lock_pay_once(world, batch):
    payment = world.approved(batch, "USD")

    results = at_once(
        *[partial(worker.send, Instruction.objects.get(pk=payment.pk)) for _ in range(2)],
    )
    assert (results, len(world.calls(SETTLE))) == ([None, None], 1)
    world.catch_up(60)

    assert (state(payment), len(world.firm.payments)) == ("succeeded", 1)


def test_racing_approvals_pay_once(world, batch):
    payment = world.request(batch, "USD")

    results = at_once(
        *[
            partial(approve, actor=who, instruction=payment)
            for who in (world.approver, world.admin)
        ],
    )
    world.catch_up(5)

    assert sorted(type(result).__name__ for result in results) == ["Conflict", "Instruction"]
    assert (Approval.objects.count(), len(world.firm.payments)) == (1, 1)


def test_racing_requests_make_one_instruction(world, batch):
    results = at_once(*[partial(world.request, batch, "USD")] * 3)

    assert sorted(type(result).__name__ for result in results) == [
        "Conflict",
        "Conflict",
        "Instruction",
    ]


def test_a_worker_that_dies_after_sending_is_read_back(world, batch, monkeypatch):
    payment = world.approved(batch, "USD")
    with monkeypatch.context() as dying, pytest.raises(KeyboardInterrupt):
        dying.setattr(
            worker,
            "record",
            lambda *args, **options: (_ for _ in ()).throw(KeyboardInterrupt),
        )
        worker.send(payment)
    assert state(payment) == "sending"

    world.run("instructions.run")

    assert (state(payment), len(world.firm.payments)) == ("succeeded", 1)


def test_a_payment_that_kraken_certainly_did_not_execute_is_sent_again(world, batch):
    world.firm.fail_call(SETTLE, "EAPI:Rate limit exceeded")
    payment = world.pay(batch, "USD")
    assert (payment.state, world.firm.payments) == ("queued", [])

    world.catch_up(30)

    assert (state(payment), len(world.firm.payments)) == ("succeeded", 1)


def test_a_leg_cannot_be_requested_again_before_its_transfer_shows(world, batch):
    world.pay(batch, "USD")  # the mirror has not read the batch since

    assert world.leg(batch, "USD").status == "unsettled"
    with pytest.raises(Conflict) as refusal:
        world.request(batch, "USD")
    assert refusal.value.details["blockers"] == ["transfer_in_progress"]


def test_a_leg_paid_elsewhere_after_approval_is_not_paid_again(world, batch):
    payment = world.approved(batch, "USD")
    world.firm.settle(batch.kraken_id, "USD")

    world.run("instructions.run")

    assert (state(payment), world.calls(SETTLE)) == ("void", [])


def test_a_worker_that_stalls_after_its_reads_reads_again_before_it_pays(world, batch, monkeypatch):
    def refresh_and_stall(handler):
        monkeypatch.setattr(SettleLeg, "refresh", refresh)
        refresh(handler)
        world.clock.shift(61)
        world.firm.settle(batch.kraken_id, "USD")

    refresh = SettleLeg.refresh
    monkeypatch.setattr(SettleLeg, "refresh", refresh_and_stall)
    instruction = world.pay(batch, "USD")
    assert instruction.state == "queued"

    world.run("instructions.run")
    assert (state(instruction), world.calls(SETTLE)) == ("void", [])


def test_approving_figures_that_have_moved_voids_the_request(world, batch):
    payment = world.request(batch, "USD")
    world.firm.short_transfer("USD", by="100")
    world.firm.settle(batch.kraken_id, "USD")
    world.clock.shift(2)
    world.run("batches.follow")

    with pytest.raises(Conflict, match=r"is now 100"):
        approve(actor=world.approver, instruction=payment)
    assert state(payment) == "void"


def test_nobody_decides_their_own_request(world, batch):
    payment = request_payment(
        actor=world.admin,
        account=world.account,
        batch_id=batch.kraken_id,
        asset="USD",
    )

    for decide in (approve, reject):
        for actor in (world.admin, world.operator, person("viewer")):
            with pytest.raises(Forbidden):
                decide(actor=actor, instruction=payment)
    assert state(payment) == "awaiting_approval"


def test_a_cancelled_payment_is_not_sent(world, batch):
    payment = world.approved(batch, "USD")
    stale = Instruction.objects.get(pk=payment.pk)
    cancel(actor=world.operator, instruction=payment)

    worker.send(stale)

    assert (state(payment), world.calls(SETTLE)) == ("cancelled", [])


def test_the_database_refuses_what_the_code_would_never_do(world, batch):
    payment = world.request(batch, "USD")
    row = Instruction.objects.filter(pk=payment.pk)
    now = timezone.now()
    Approval.objects.create(
        instruction=payment,
        approver=world.operator.user,
        figures=payment.figures,
        at=now,
    )
    Approval.objects.create(
        instruction=payment,
        approver=world.admin.user,
        figures={"amount": "1"},
        at=now,
    )

    for change in (
        {"state": "queued"},
        {"state": "succeeded"},
        {"figures": {}},
        {"approvals_needed": 0},
    ):
        with pytest.raises(DatabaseError), transaction.atomic():
            row.update(**change)
    payment.pk = None
    with pytest.raises(IntegrityError, match="one_unfinished_instruction_per_subject"):
        payment.save()


def test_what_is_unknown_can_never_be_queued_again(world, batch):
    world.firm.lose_reply(SETTLE)
    payment = world.pay(batch, "USD")

    with pytest.raises(DatabaseError, match="Invalid transition"):
        Instruction.objects.filter(pk=payment.pk).update(state="queued")
    assert world.firm.payments[0].amount == Decimal("32012.80")


@pytest.mark.parametrize("cause", ["the key was replaced", "an earlier release sent it"])
def test_a_payment_that_could_still_arrive_goes_to_a_person(world, batch, cause):
    world.firm.drop_request(SETTLE)
    payment = world.pay(batch, "USD")
    if cause == "the key was replaced":
        change_account(
            actor=world.admin,
            account=world.account,
            credentials={"rest": ApiKey(**world.firm.add_key())},
        )
    else:
        del payment.baseline["key"]
        payment.save(update_fields=["baseline"])

    world.catch_up(5)
    world.catch_up(70)

    assert (state(payment), payment.code) == ("unknown", "needs_person")
