"""Running a job.

A message may come twice, late or never, so the row alone decides whether there is work.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta

from django.db import Error, connection
from django.db.models import Q
from django.utils import timezone

from accounts.locks import JOB_KEY, job_lock
from accounts.models import Account
from kraken_gateway.errors import KrakenError
from settlement.db import execute, fetch
from settlement.jobs.models import Job
from settlement.jobs.queue import CLOCK_SLACK, enrol, send
from settlement.jobs.registry import Postpone, kinds

logger = logging.getLogger(__name__)
LONGEST_BACKOFF_SECONDS = 60


def run_job(job_id: int) -> bool:
    """Run the job if it is due and nobody else is running it. Returns whether it ran."""
    with _claim(job_id) as claimed:
        now = timezone.now()
        due = Job.objects.select_related("account").filter(
            Q(due_at__lte=now) | Q(started_at__gt=now + CLOCK_SLACK),
            pk=job_id,
        )
        job = due.first() if claimed else None
        if job is None or job.kind not in kinds():
            return False
        Job.objects.filter(pk=job_id).update(started_at=timezone.now())
        due_again = _finish(job, _attempt(job))
    if due_again:
        send([(job.pk, job.kind)])
    return True


def run_now(account: Account, kind: str) -> None:
    """Do the job's work in this process, after any worker that is doing it.

    Call outside any transaction.
    """
    enrol()
    with job_lock(Job.objects.get(account=account, kind=kind).pk, subject=kind):
        kinds()[kind].handler(account)


def _attempt(job: Job) -> datetime:
    kind = kinds()[job.kind]
    try:
        next_at = kind.handler(job.account) if kind.per_account else kind.handler()
    except Postpone as postponed:
        return postponed.until
    except Exception as error:
        logger.warning(
            "%s failed for %s: %s",
            job.kind,
            job.account,
            error,
            exc_info=not isinstance(error, KrakenError),
        )
        job.failures += 1
        job.error = f"{type(error).__name__}: {error}".replace("\0", "")[:1000]
        return timezone.now() + timedelta(
            seconds=min(2 ** min(job.failures - 1, 6), LONGEST_BACKOFF_SECONDS),
        )
    job.failures, job.error, job.succeeded_at = 0, "", timezone.now()
    return next_at or job.succeeded_at + timedelta(seconds=kind.every_seconds)


def _finish(job: Job, next_at: datetime) -> bool:
    rows = fetch(
        """UPDATE jobs_job
        SET failures = %(failures)s, error = %(error)s, succeeded_at = %(succeeded_at)s,
            due_at = CASE WHEN wakes = %(wakes)s THEN %(next_at)s ELSE %(now)s END, sent_at = NULL
        WHERE id = %(id)s RETURNING due_at <= %(now)s""",
        vars(job) | {"next_at": next_at, "now": timezone.now()},
    )
    return bool(rows[0][0])


@contextmanager
def _claim(job_id: int) -> Iterator[bool]:
    """A session lock, so that it ends with the process that holds it."""
    [(claimed,)] = fetch(f"SELECT pg_try_advisory_lock({JOB_KEY})", {"key": job_id})
    try:
        yield claimed
    finally:
        if claimed:
            try:
                execute(f"SELECT pg_advisory_unlock({JOB_KEY})", {"key": job_id})
            except Error:
                with suppress(Error):
                    connection.close()
