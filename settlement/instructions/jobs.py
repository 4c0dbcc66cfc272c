from collections.abc import Callable
from datetime import datetime, timedelta

from django.utils import timezone

from accounts.models import Account
from settlement.instructions.autopay import pay_within_policy
from settlement.instructions.cut_offs import keep_schedules
from settlement.instructions.deadlines import watch_deadlines
from settlement.instructions.worker import run_instructions
from settlement.jobs.registry import job

LOOK_EVERY_SECONDS = 60

job("instructions.run", queue="payments", every_seconds=15)(run_instructions)


@job("instructions.schedule", queue="payments", every_seconds=LOOK_EVERY_SECONDS)
def make_batches(account: Account) -> datetime:
    return _then_watch_deadlines(keep_schedules, account)


@job("instructions.autopay", queue="payments", every_seconds=LOOK_EVERY_SECONDS)
def pay_legs(account: Account) -> datetime:
    return _then_watch_deadlines(pay_within_policy, account)


def _then_watch_deadlines(work: Callable[[Account], datetime | None], account: Account) -> datetime:
    """Do the work, and then watch the deadlines even if the work failed.

    A leg is likeliest to be late when the work is failing.
    """
    try:
        work_at = work(account)
    finally:
        watch_at = watch_deadlines(account)
    at_the_latest = timezone.now() + timedelta(seconds=LOOK_EVERY_SECONDS)
    return min(filter(None, (work_at, watch_at, at_the_latest)))
