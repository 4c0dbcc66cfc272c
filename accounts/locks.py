"""The service's named locks: the order in which to take them, and how long to wait for each."""

import logging
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from enum import Enum

from django.db import OperationalError, connection, transaction
from psycopg.errors import LockNotAvailable

from accounts.errors import Refusal
from accounts.models import Account

logger = logging.getLogger(__name__)

BRIEF_SECONDS = 30
LONG_SECONDS = 300  # an import or a full run of the checks may hold the lock


class Lock(Enum):
    """Each lock's key, rank and timeout.

    A transaction takes locks from the top of this list downwards, so two transactions cannot wait
    for each other.

    The locks on records share one rank. Only an import holds several of them, and imports run one
    at a time. Workers of two releases may overlap, so a key never changes.
    """

    ADMINS = "admins", 1, BRIEF_SECONDS
    KEYS = "keys", 2, BRIEF_SECONDS
    SUBACCOUNTS = "subaccounts", 3, BRIEF_SECONDS
    UPLOADS = "uploads", 4, LONG_SECONDS
    INSTRUCTIONS = "instructions", 5, BRIEF_SECONDS
    BOOKS = "books", 6, LONG_SECONDS
    LEDGER = "ledger", 6, LONG_SECONDS
    PRIME_TRADES = "prime_trades", 6, LONG_SECONDS
    SPOT_TRADES = "spot_trades", 6, LONG_SECONDS
    BATCHES = "batches", 6, LONG_SECONDS
    BALANCES = "balances", 6, BRIEF_SECONDS
    PROJECTION = "projection", 7, LONG_SECONDS
    HOLDINGS = "holdings", 8, BRIEF_SECONDS
    ORDERS = "orders", 9, BRIEF_SECONDS
    SHORTFALLS = "shortfalls", 10, BRIEF_SECONDS
    BREAKS = "breaks", 11, LONG_SECONDS
    ACCOUNT_CODES = "account codes", 12, BRIEF_SECONDS
    EVENT_POSITIONS = "event positions", 13, BRIEF_SECONDS

    def __init__(self, key: str, rank: int, timeout_seconds: int) -> None:
        self.key, self.rank, self.timeout_seconds = key, rank, timeout_seconds


class LockTimeout(Refusal):
    status = 409

    def __init__(self, subject: str, seconds: int) -> None:
        waited = f"Other work has held the lock on {subject} for {seconds} seconds"
        super().__init__("busy", f"{waited}, so nothing was done. Try again.")


# PostgreSQL remembers the locks that are held, in a setting that ends with the transaction as the
# locks do.
_TAKE = """
    SELECT held, set_config('primerecon.locks', concat(held, ' ', %(name)s::text), true),
        set_config('lock_timeout', %(timeout)s, true), pg_advisory_xact_lock({key})
    FROM (SELECT coalesce(current_setting('primerecon.locks', true), '') AS held OFFSET 0) so_far
"""
_ACCOUNT_KEY = "hashtext(%(key)s), %(account)s"
_SERVICE_KEY = "hashtextextended(%(key)s, 0)"
JOB_KEY = "hashtext('job'), %(key)s::int"


def lock(account: Account | None, name: Lock) -> None:
    """Wait for the lock, and keep it until the transaction ends.

    The lock covers one account, or the whole service if `account` is None.
    """
    values = {"name": name.name, "key": name.key, "timeout": f"{name.timeout_seconds}s"}
    with _refusing_when_late(name.key, name.timeout_seconds), connection.cursor() as cursor:
        sql = _TAKE.format(key=_ACCOUNT_KEY if account else _SERVICE_KEY)
        cursor.execute(sql, values | {"account": account.pk if account else None})
        held = {Lock[other] for other in cursor.fetchone()[0].split()}
    later = sorted(other.name for other in held if other.rank > name.rank)
    if later and name not in held:
        logger.error(
            "The lock %s was taken after %s, which is out of order.",
            name.name,
            ", ".join(later),
        )


def is_locked(account: Account, name: Lock) -> bool:
    """Whether another connection holds the lock.

    Call outside any transaction, or this one would keep the lock.
    """
    with connection.cursor() as cursor:
        cursor.execute(
            f"SELECT pg_try_advisory_xact_lock({_ACCOUNT_KEY})",
            {"key": name.key, "account": account.pk},
        )
        return not cursor.fetchone()[0]


def session_lock(key: str, *, subject: str) -> AbstractContextManager[None]:
    """A lock that the connection holds, so it also covers work outside a transaction.

    Take it before any named lock.
    """
    return _held_by_connection(_SERVICE_KEY, key, subject, BRIEF_SECONDS)


def job_lock(job_id: int, *, subject: str) -> AbstractContextManager[None]:
    """The lock that a worker holds while it runs the job."""
    return _held_by_connection(JOB_KEY, job_id, subject, LONG_SECONDS)


@contextmanager
def _held_by_connection(key_sql: str, key: str | int, subject: str, seconds: int) -> Iterator[None]:
    with _refusing_when_late(subject, seconds), transaction.atomic(), connection.cursor() as cursor:
        cursor.execute("SELECT set_config('lock_timeout', %s, true)", [f"{seconds}s"])
        cursor.execute(f"SELECT pg_advisory_lock({key_sql})", {"key": key})
    try:
        yield
    finally:
        with connection.cursor() as cursor:
            cursor.execute(f"SELECT pg_advisory_unlock({key_sql})", {"key": key})


@contextmanager
def _refusing_when_late(subject: str, seconds: int) -> Iterator[None]:
    try:
        yield
    except OperationalError as error:
        if isinstance(error.__cause__, LockNotAvailable):
            raise LockTimeout(subject, seconds) from error
        raise
