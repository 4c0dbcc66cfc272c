"""Waiting out a lockout.

Kraken then refuses every Spot key on our address, and calls during it can prolong it.
"""

from datetime import timedelta

from django.db import transaction
from django.utils import timezone

from accounts import audit
from accounts.access import SERVICE
from accounts.locks import Lock, lock
from accounts.models import Account, Lockout
from settlement.events.outbox import emit
from settlement.jobs.registry import Postpone

# each recurrence takes the next
WAITS = [timedelta(minutes=minutes) for minutes in (20, 30, 45, 60)]
RECURS_WITHIN = timedelta(minutes=10)
TRIAL_LASTS = timedelta(seconds=25)  # longer than the client's deadline for a call
AFTER_TRIAL = timedelta(seconds=2)


def current_lockout() -> Lockout | None:
    """The lockout that has not ended, if there is one.

    A lockout lasts until Kraken has answered a call again, which may be later than its `until`.
    """
    return Lockout.objects.filter(ended_at=None).first()


def wait_out_lockout() -> Lockout | None:
    """Postpones while a lockout lasts.

    Afterwards it returns the lockout to one caller, whose call is the trial.
    """
    lockout, now = current_lockout(), timezone.now()
    if lockout is None:
        return None
    # A time further ahead than any wait means that the clock has stepped back.
    if now < lockout.until <= now + WAITS[-1]:
        raise Postpone(lockout.until, describe(lockout))
    on_trial = lockout.trial_until and now < lockout.trial_until <= now + TRIAL_LASTS
    unchanged = Lockout.objects.filter(pk=lockout.pk, trial_until=lockout.trial_until)
    if on_trial or not unchanged.update(trial_until=now + TRIAL_LASTS):
        raise Postpone(
            now + AFTER_TRIAL,
            "Another call is finding out whether Kraken's lockout has ended.",
        )
    return lockout


def end_lockout(lockout: Lockout) -> None:
    Lockout.objects.filter(pk=lockout.pk, ended_at=None).update(ended_at=timezone.now())


@transaction.atomic
def note_lockout(trial: Lockout | None) -> None:
    """Kraken has answered with a lockout.

    `trial` is the earlier lockout, if this call was its trial.
    """
    lock(None, Lock.KEYS)
    if trial:
        end_lockout(trial)
    if current_lockout():  # this call was in flight when another one met the lockout
        return
    now = timezone.now()
    earlier = Lockout.objects.filter(ended_at__gte=now - RECURS_WITHIN).order_by("id").last()
    recurrence = earlier.recurrence + 1 if earlier else 0
    lockout = Lockout.objects.create(
        until=now + WAITS[min(recurrence, len(WAITS) - 1)],
        recurrence=recurrence,
    )
    reason, until = describe(lockout), lockout.until.isoformat()
    audit.record("kraken.locked_out", actor=SERVICE, subject="lockout", after={"until": until})
    for account in Account.objects.order_by("id"):
        summary = f"{account.name} is waiting. {reason}"
        emit(
            account,
            "account.locked_out",
            summary,
            subject=f"account:{account.slug}",
            reason=reason,
            until=until,
        )


def describe(lockout: Lockout) -> str:
    return (
        "Kraken has locked out this host's address."
        f" Calls start again by themselves at {lockout.until:%H:%M} UTC, "
        "and approved payments are sent then."
    )
