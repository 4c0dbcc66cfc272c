"""Whether what the pages show is up to date: the feeds, and the jobs that act on them."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any

from django.utils import timezone

from accounts.models import Account
from settlement.jobs.models import Job
from settlement.jobs.registry import kinds
from settlement.mirror.freshness import STALE_AFTER, feeds_with_state

BEHIND = ("stale", "refused", "unread")
LATE_AFTER_MINUTES = 5
FAILING_FROM = 3  # in a row, so that one lost lock raises no alarm
_CHECKS = "reconcile.run"
# A job that reads Kraken shows as a stale feed when it stops. Without these, every page would only
# look quiet.
_VITAL = {
    _CHECKS: ("Checks behind", "Breaks may be missing or out of date."),
    "instructions.run": ("Payments behind", "Instructions may not be sent or followed."),
}
_PLACE = {source: place for place, source in enumerate(STALE_AFTER)}


def freshness(accounts: list[Account], now: datetime) -> dict[Account, list[Any]]:
    """Feeds, each with its `state`, in the order in which pages list them."""
    feeds = sorted(
        feeds_with_state(accounts, now),
        key=lambda one: (_PLACE.get(one.source, len(_PLACE)), one.wallet),
    )
    return {
        account: [feed for feed in feeds if feed.account_id == account.pk] for account in accounts
    }


def is_listening(job: Job) -> bool:
    """A job stays due while it runs, and a detached one runs for hours."""
    return (
        kinds()[job.kind].detached and job.started_at is not None and job.started_at >= job.due_at
    )


def is_late(job: Job) -> bool:
    return not is_listening(job) and timezone.now() - job.due_at > timedelta(
        minutes=LATE_AFTER_MINUTES,
    )


def stalled_work(accounts: list[Account]) -> Iterator[tuple[Job, str, str]]:
    """Each vital job that fails or is late, with a label and what that means."""
    for job in (
        Job.objects.filter(account__in=accounts, kind__in=_VITAL)
        .select_related("account")
        .order_by("id")
    ):
        label, effect = _VITAL[job.kind]
        if job.failures >= FAILING_FROM:
            yield job, label, f"{effect} Their job keeps failing."
        elif is_late(job):
            yield (
                job,
                label,
                f"{effect} Their job has been due for over {LATE_AFTER_MINUTES} minutes.",
            )


def stalled_checks(account: Account) -> str:
    return next((text for job, _, text in stalled_work([account]) if job.kind == _CHECKS), "")
