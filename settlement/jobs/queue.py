"""Making jobs due, and telling the workers."""

import logging
from datetime import datetime, timedelta

from django.conf import settings
from django.db import transaction
from django.utils import timezone

from accounts.models import Account
from settlement.db import execute, fetch, sql_file
from settlement.jobs.registry import kinds

logger = logging.getLogger(__name__)
RESEND_AFTER = timedelta(seconds=10)
# How far two clocks may differ and still be taken to agree: ours and Kraken's, or ours before and
# after a step. For example, a job that last started further than this in the future was timed by a
# clock that has since stepped back. Such a job is due at once, or it would sleep through the step.
CLOCK_SLACK = timedelta(seconds=5)
# The ids of jobs whose lock a worker holds. A dead worker's lock ends with its connection.
RUNNING_JOBS = """
    SELECT objid::bigint FROM pg_locks
    WHERE locktype = 'advisory' AND granted AND objsubid = 2 AND classid = hashtext('job')::oid
    AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
"""
_ENROL = sql_file(__file__, "enrol")
_SWEEP = sql_file(__file__, "sweep").format(running_jobs=RUNNING_JOBS)


def enrol() -> None:
    """Give every account the jobs that it lacks."""
    execute(
        _ENROL,
        {
            "now": timezone.now(),
            "each": [name for name, kind in kinds().items() if kind.per_account],
            "once": [name for name, kind in kinds().items() if not kind.per_account],
        },
    )


def wake(account: Account | None, *names: str) -> None:
    """Run these jobs as soon as the current transaction commits.

    The job's row is touched only after the commit, so that a long load never holds it. A crash in
    between loses nothing but time: the work is in its own rows, and every job recurs.
    """
    transaction.on_commit(lambda: _make_due(account, names), robust=True)


def sweep() -> None:
    """Send a message for each due job that has had none lately, and that nobody is running."""
    now = timezone.now()
    params = {"now": now, "stale": now - RESEND_AFTER, "ahead": now + CLOCK_SLACK}
    send(fetch(_SWEEP, params))


def send(jobs: list[tuple[int, str]]) -> None:
    if not settings.REDIS_URL:
        return
    # Imported here because commands that never send should not pay for loading Celery.
    from celery import current_app
    from kombu.exceptions import KombuError

    try:
        for job_id, name in jobs:
            if name in kinds():
                current_app.send_task(
                    "settlement.jobs.run",
                    [job_id],
                    queue=kinds()[name].queue,
                    retry=False,
                )
    except KombuError as error:
        logger.warning("Redis took no message, so the sweep will send it again: %s", error)


def _make_due(account: Account | None, names: tuple[str, ...]) -> None:
    now: datetime = timezone.now()
    for name in names:  # a row at a time, so that two callers cannot deadlock
        woken = fetch(
            f"""UPDATE jobs_job SET due_at = least(due_at, %(now)s), wakes = wakes + 1,
                sent_at = coalesce(sent_at, %(now)s)
            WHERE kind = %(kind)s AND account_id {"= %(account)s" if account else "IS NULL"}
            RETURNING id, sent_at = %(now)s""",
            {"now": now, "kind": name, "account": account.pk if account else None},
        )
        send([(job_id, name) for job_id, first_call in woken if first_call])
