"""Stopping an account's writes at once. Reads go on, so what was already sent is still followed."""

from django.db import transaction

from accounts import audit
from accounts.access import Actor
from accounts.errors import BadInput, Conflict
from accounts.locks import Lock, lock
from accounts.models import Account, Role
from accounts.second_person import require_second_person
from settlement.events.outbox import emit
from settlement.instructions.kinds import advance, handler_for
from settlement.instructions.lifecycle import Outcome, locked
from settlement.instructions.models import UNSENT, Instruction, State


@transaction.atomic
def halt(*, actor: Actor, account: Account, reason: str) -> Account:
    """Stop all of the account's writes to Kraken.

    Instructions that are approved and unsent are cancelled, so that nothing leaves by surprise when
    the halt ends.
    """
    actor.require(Role.OPERATOR, account)
    if not reason.strip():
        raise BadInput("reason_required", "Say why, so that an approver can judge when to resume.")
    transfers = _transfers_by_masters(account)
    # In one order, so that two halts cannot wait for each other.
    for end in sorted(
        {account, *(transfer.account for transfer in transfers)},
        key=lambda end: end.pk,
    ):
        lock(end, Lock.INSTRUCTIONS)
    _set(
        actor,
        account,
        reason.strip(),
        "account.halted",
        f"{actor.name} halted {account.name}: {reason.strip()}",
    )
    for queued in account.instructions.filter(state=State.QUEUED):
        advance(
            queued,
            Outcome(State.CANCELLED, "halted", "Writes were halted before it was sent."),
            actor,
        )
    for transfer in map(locked, transfers):
        if transfer.state == State.QUEUED:
            advance(
                transfer,
                Outcome(
                    State.CANCELLED,
                    "halted",
                    f"{account.name} was halted before it was sent.",
                ),
                actor,
            )
    return account


def _transfers_by_masters(account: Account) -> list[Instruction]:
    """Those that await approval are included, since an approval may be about to commit."""
    unsent = Instruction.objects.filter(
        kind=Instruction.Kind.ACCOUNT_TRANSFER,
        state__in=UNSENT,
    ).exclude(account=account)
    return [transfer for transfer in unsent if account in handler_for(transfer).ends()]


@transaction.atomic
def lift_halt(*, actor: Actor, account: Account, reason: str | None = None) -> Account:
    """`reason` is that of the halt which the approver saw. Any other halt then stays."""
    actor.require(Role.APPROVER, account)
    lock(account, Lock.INSTRUCTIONS)
    account.refresh_from_db()
    # A browser may change the line breaks in a form's text.
    if (
        account.halted_reason
        and reason is not None
        and reason.split() != account.halted_reason.split()
    ):
        raise Conflict(
            "halt_changed",
            f"Writes are now halted for another reason: {account.halted_reason}",
        )
    if account.unproven_key_setters:
        require_second_person(actor, account.unproven_key_setters)
        account.unproven_key_setters = []
        account.save(update_fields=["unproven_key_setters"])
    _set(actor, account, "", "account.unhalted", f"{actor.name} resumed writes for {account.name}.")
    return account


def _set(actor: Actor, account: Account, reason: str, action: str, summary: str) -> None:
    lock(account, Lock.INSTRUCTIONS)  # the last look before each send takes it too
    account.refresh_from_db()
    if bool(account.halted_reason) == bool(reason):
        raise Conflict(
            "halted" if reason else "not_halted",
            f"Writes are {'already' if reason else 'not'} halted.",
        )
    before, account.halted_reason = {"reason": account.halted_reason}, reason
    account.save(update_fields=["halted_reason"])
    subject = f"account:{account.slug}"
    audit.record(
        action,
        actor=actor,
        account=account,
        subject=subject,
        before=before,
        after={"reason": reason},
    )
    emit(account, action, summary, subject=subject, reason=reason)
