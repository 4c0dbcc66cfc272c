"""Following the transfer that an accepted payment began.

The transfer is followed until Kraken's reads, or a person, say how it ended.
"""

import json
from datetime import timedelta
from decimal import Decimal
from typing import Any

from django.conf import settings
from django.db import transaction
from django.utils import timezone

from accounts import audit
from accounts.access import SERVICE, Actor
from accounts.locks import Lock, lock
from settlement.batches.announcements import transfer_failed, transfer_short
from settlement.batches.models import Leg, Transfer
from settlement.batches.statuses import LegStatus
from settlement.db import plain
from settlement.events.outbox import emit
from settlement.instructions.lifecycle import locked
from settlement.instructions.models import DECIDED, NEEDS_PERSON, Instruction
from settlement.instructions.stray_debits import Debit, stray_debits, transfers_since
from settlement.mirror.changes import record_changes
from settlement.mirror.latest_transfers import ledger_reaches_balance
from settlement.mirror.models import Change
from settlement.reconcile.models import Kind

# after this long without a read, a person may say what became of a write
UNREADABLE_FOR = timedelta(minutes=15)
Status = Instruction.Transfer


@transaction.atomic
def follow_transfer(payment: Instruction) -> None:
    payment = locked(payment)
    lock(payment.account, Lock.BATCHES)
    leg = Leg.objects.select_related("batch__account").get(instructions=payment)
    if payment.transfer_status != Status.PENDING:  # a person has decided
        if _lacks_its_debit(leg, payment):
            _infer_short_transfer(leg, payment)
        return
    status = _as_kraken_shows(leg, payment)
    if status != Status.PENDING:
        _end(leg, payment, status, SERVICE)
    elif (
        not _is_seen_running(leg) and payment.code != NEEDS_PERSON and _waited_enough(leg, payment)
    ):
        _ask_person(leg, payment)


def decide_transfer(
    *,
    actor: Actor,
    payment: Instruction,
    happened: bool,
    reason: str,
) -> Instruction:
    """Call within a transaction, on a payment from `locked` that waits for a person."""
    leg = Leg.objects.select_related("batch__account").get(instructions=payment)
    fell_short = leg.status == LegStatus.PARTIALLY_SETTLED != payment.baseline["marks"]["status"]
    moved = Status.SHORT if fell_short else Status.COMPLETED
    payment.code, payment.detail = DECIDED, reason
    _end(leg, payment, moved if happened else Status.FAILED, actor)
    return payment


def transfer_marks(leg: Leg) -> dict[str, Any]:
    """All that changes on a leg when a transfer begins."""
    transfers = sorted(transfer.external_id for transfer in leg.listed_transfers)
    return {"status": leg.status, "transfers": transfers, "latest": leg.latest_transfer}


def seen_running(leg: Leg, payment: Instruction) -> bool:
    """Whether the leg has been seen in progress since the payment."""
    running = {"legs": [{"asset": leg.raw_asset, "status": LegStatus.IN_PROGRESS}]}
    return leg.batch.revisions.filter(
        pk__gt=payment.baseline["revision"],
        state__contains=running,
    ).exists()


def debits_since(leg: Leg, payment: Instruction) -> list[Debit]:
    """Unexplained debits that are new since the payment, and small enough to be the payment."""
    before, asked = payment.baseline.get("debits", []), Decimal(payment.figures["outstanding"])
    debits = stray_debits(leg, transfers_since(leg.batch))
    return [debit for debit in debits if debit.refid not in before and debit.amount <= asked]


def _as_kraken_shows(leg: Leg, payment: Instruction) -> Status:
    """Silence proves nothing.

    Kraken accepted the payment, so only a sign of failure makes the leg payable again.
    """
    before, marks = payment.baseline["marks"], transfer_marks(leg)
    if leg.status == LegStatus.SETTLED:
        return Status.COMPLETED
    if leg.status == LegStatus.IN_PROGRESS:
        return Status.PENDING
    if leg.status == LegStatus.PARTIALLY_SETTLED and leg.listed_transfers:
        if (marks["transfers"], leg.status) != (before["transfers"], before["status"]):
            return Status.SHORT
    elif leg.status == LegStatus.PARTIALLY_SETTLED:
        if _infer_short_transfer(leg, payment):
            return Status.SHORT
        if before["status"] != leg.status or not _said_failed(before, marks):
            return Status.PENDING
    return (
        Status.FAILED
        if _said_failed(before, marks) or seen_running(leg, payment)
        else Status.PENDING
    )


def _is_seen_running(leg: Leg) -> bool:
    """A batch that Kraken no longer shows keeps its last status, which then says nothing."""
    return leg.status == LegStatus.IN_PROGRESS and not (leg.batch.refusal or leg.batch.withdrawn_at)


def _lacks_its_debit(leg: Leg, payment: Instruction) -> bool:
    """Whether a person saw the payment fall short, and nothing has yet told us by how much."""
    unchanged = (
        leg.outstanding == Decimal(payment.figures["outstanding"]) and not leg.listed_transfers
    )
    paid_since = leg.instructions.filter(pk__gt=payment.pk, sent_at__isnull=False).exists()
    return payment.transfer_status == Status.SHORT and unchanged and not paid_since


def _said_failed(before: dict[str, Any], marks: dict[str, Any]) -> bool:
    return (
        bool(marks["latest"] != before["latest"])
        and '"failed"' in json.dumps(marks["latest"]).lower()
    )


def _infer_short_transfer(leg: Leg, payment: Instruction) -> bool:
    """Learn from the ledger how much a short payment moved, where Kraken lists no transfers.

    This works only if the ledger has exactly one new debit.
    """
    debits = debits_since(leg, payment)
    if len(debits) != 1 or debits[0].amount == Decimal(payment.figures["outstanding"]):
        return False
    [debit], account = debits, leg.batch.account
    # While any entry is late, the late entry may be the payment's, and this debit something else.
    gaps = account.breaks.filter(
        kind=Kind.LEDGER_GAP,
        asset=leg.asset,
        present=True,
        occurred_at__gte=leg.batch.created_at,
    )
    if gaps.exists() or not ledger_reaches_balance(account, leg.asset):
        return False
    Transfer.objects.create(
        leg=leg,
        external_id=debit.refid,
        amount=debit.amount,
        listed=False,
        inferred=True,
        seen_at=timezone.now(),
    )
    record_changes(leg.batch.account, Change.Topic.BATCH, [leg.batch.kraken_id])
    # else the leg's own change of status was announced
    if payment.baseline["marks"]["status"] == leg.status:
        transfer_short(leg)
    return True


def _waited_enough(leg: Leg, payment: Instruction) -> bool:
    """Whether it is time to ask a person.

    Reads can lag behind a write. So a person is asked only after a late enough read, or after a
    long time with no read.
    """
    assert payment.sent_at is not None
    lag = timedelta(seconds=settings.READ_BACK_SECONDS)
    read_late = leg.batch.read_at and leg.batch.read_at - payment.sent_at >= lag
    return bool(read_late) or abs(timezone.now() - payment.sent_at) >= UNREADABLE_FOR


def _ask_person(leg: Leg, payment: Instruction) -> None:
    payment.code = NEEDS_PERSON
    payment.detail = (
        "Kraken accepted the payment, but its reads do not show what the transfer moved."
        " An approver must check at Kraken and say what happened."
    )
    payment.save(update_fields=["code", "detail"])
    account, after = payment.account, {"detail": payment.detail}
    audit.record(
        "transfer.unconfirmed",
        actor=SERVICE,
        account=account,
        subject=str(payment),
        after=after,
    )
    data = {
        "batch": leg.batch.kraken_id,
        "asset": leg.asset,
        "direction": leg.direction,
        "amount": plain(leg.amount),
    }
    summary = f"{payment.summary}: {payment.detail}"
    emit(
        account,
        "transfer.unconfirmed",
        summary,
        subject=str(payment),
        once=None,
        id=payment.pk,
        **data,
    )


def _end(leg: Leg, payment: Instruction, status: Status, actor: Actor) -> None:
    if payment.code == NEEDS_PERSON:  # Kraken's reads have caught up
        payment.code = payment.detail = ""
    payment.transfer_status = status
    payment.save(update_fields=["code", "detail", "transfer_status"])
    after = {"detail": payment.detail} if payment.code == DECIDED else None
    audit.record(
        f"transfer.{status}",
        actor=actor,
        account=payment.account,
        subject=str(payment),
        after=after,
    )
    if status == Status.FAILED:
        transfer_failed(leg)
