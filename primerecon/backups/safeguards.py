"""A restored database has forgotten all that happened after its backup.

Kraken and other programs have not.

What was being sent, or was unknown, is left alone: it is read back from Kraken like any other lost
reply.
"""

import math
from datetime import datetime

from django.contrib.sessions.models import Session
from django.utils import timezone

from accounts import audit
from accounts.access import SERVICE
from accounts.locks import Lock, lock
from accounts.models import Account
from settlement.batches.models import Schedule
from settlement.db import execute
from settlement.events.feed import last_position
from settlement.events.models import Event
from settlement.instructions.controls import change_controls
from settlement.instructions.halts import halt
from settlement.instructions.kinds import advance
from settlement.instructions.lifecycle import Outcome
from settlement.instructions.models import UNSENT, Controls, Instruction, Slot, State
from settlement.jobs.models import Heartbeat, Job
from settlement.mirror.models import KeyState
from settlement.reconcile.models import Break

# Far more ids and positions than the service can use in a second.
NUMBERS_PER_SECOND = 1000
# People and programs hold these ids, in links, in webhooks and in orders at Kraken.
NUMBERED_OUTSIDE = (Instruction, Controls, Break)
_MAYBE_SENT = (
    "A backup was restored, and this may have been sent since it was taken."
    " Look at Kraken before asking again."
)


def make_safe(taken_at: datetime) -> list[str]:
    """Call within a transaction. Returns what was done, as sentences."""
    now = timezone.now()
    gap = NUMBERS_PER_SECOND * max(math.ceil((now - taken_at).total_seconds()), 1)
    for model in NUMBERED_OUTSIDE:
        sequence = f"pg_get_serial_sequence('{model._meta.db_table}', 'id')"
        execute(f"SELECT setval({sequence}, nextval({sequence}) + %s)", [gap])
    done = [
        line
        for account in Account.objects.order_by("slug")
        for line in _stop_writes(account, taken_at)
    ]
    _pass_over_cut_offs(now)
    _skip_positions(gap)
    Session.objects.all().delete()  # some may have been ended since
    Heartbeat.objects.all().delete()
    Job.objects.update(due_at=now, sent_at=None)
    KeyState.objects.update(held_until=None, wanted_until=None)
    audit.record(
        "backup.restored",
        actor=SERVICE,
        subject="backup",
        after={"taken_at": taken_at, "done": done},
    )
    return done


def _stop_writes(account: Account, taken_at: datetime) -> list[str]:
    lock(account, Lock.INSTRUCTIONS)
    done = []
    for instruction in account.instructions.filter(state__in=UNSENT).order_by("id"):
        advance(instruction, Outcome(State.CANCELLED, "restored", _MAYBE_SENT))
        done.append(
            (
                f"Cancelled instruction {instruction.pk} ({instruction.summary})."
                " It may have been sent since."
            ),
        )
    if automatic := [
        asset for asset, limits in account.policy.assets.items() if limits.auto_leg_limit
    ]:
        # What was paid since is missing from the rolling limit, so the limit could be spent twice.
        assets = account.policy.as_json()["assets"]
        off = {
            asset: assets[asset] | {"auto_leg_limit": "0", "auto_daily_limit": "0"}
            for asset in automatic
        }
        change_controls(actor=SERVICE, account=account, policy={"assets": assets | off})
        done.append(
            (
                f"Turned off automatic payments of {', '.join(automatic)}."
                " Two admins can turn them on again."
            ),
        )
    reason = f"{account.halted_reason} The backup of {taken_at:%Y-%m-%d %H:%M} UTC was restored."
    # so that a halted one is announced too
    Account.objects.filter(pk=account.pk).update(halted_reason="")
    halt(actor=SERVICE, account=account, reason=reason)
    return [
        f"{account.slug}: {line}"
        for line in (*done, "Writes are halted until an approver resumes them.")
    ]


def _pass_over_cut_offs(now: datetime) -> None:
    """A cut-off since the backup may have had its batch.

    The next one takes whatever trades are left.
    """
    Schedule.objects.filter(handled_until__lt=now).update(handled_until=now)
    detail = "A backup was restored. If the batch was made, it is listed among the batches."
    Slot.objects.filter(state=Slot.State.WAITING).update(state=Slot.State.MISSED, detail=detail)


def _skip_positions(gap: int) -> None:
    """Move the numbering of events far ahead.

    A reader may hold a position that the backup never reached, and would otherwise miss the new
    events up to that position.
    """
    last, first_new = last_position(), Event.objects.filter(position=None).order_by("id").first()
    if first_new is None:  # there is no account
        return
    Event.objects.filter(pk=first_new.pk).update(position=last + gap + 1)
