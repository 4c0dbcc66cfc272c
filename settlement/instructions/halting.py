"""Stopping an account's writes at once. Reads go on, so what was already sent is still followed."""

from django.db import transaction

from accounts import audit
from accounts.access import Actor
from accounts.errors import BadInput, Conflict
from accounts.locks import Lock, lock
from accounts.models import Account, Role
from accounts.second_person import require_second_person
from settlement.events.outbox import emit
from settlement.instructions.advancing import advance
from settlement.instructions.models import State
from settlement.instructions.states import Outcome


@transaction.atomic
def halt(*, actor: Actor, account: Account, reason: str) -> Account:
    """What is approved and unsent is cancelled, so that nothing leaves by surprise when the halt ends."""
    actor.require(Role.OPERATOR, account)
    if not reason.strip():
        raise BadInput("reason_required", "Say why, so that an approver can judge when to resume.")
    _set(actor, account, reason.strip(), "account.halted", f"{actor.name} halted {account.name}: {reason.strip()}")
    for queued in account.instructions.filter(state=State.QUEUED):
        advance(queued, Outcome(State.CANCELLED, "halted", "Writes were halted before it was sent."), actor)
    return account


@transaction.atomic
def lift_halt(*, actor: Actor, account: Account) -> Account:
    actor.require(Role.APPROVER, account)
    lock(account, Lock.INSTRUCTIONS)
    account.refresh_from_db()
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
        raise Conflict("halted" if reason else "not_halted", f"Writes are {'already' if reason else 'not'} halted.")
    before, account.halted_reason = {"reason": account.halted_reason}, reason
    account.save(update_fields=["halted_reason"])
    subject = f"account:{account.slug}"
    audit.record(action, actor=actor, account=account, subject=subject, before=before, after={"reason": reason})
    emit(account, action, summary, subject=subject, reason=reason)
