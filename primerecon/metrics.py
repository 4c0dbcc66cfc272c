"""Prometheus metrics.

All are read from PostgreSQL at each scrape, so every web process gives the same figures.
"""

import hashlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime
from typing import Any, get_args

from django.core.exceptions import ImproperlyConfigured
from django.db.models import Count, Min, Q
from django.utils import timezone
from prometheus_client import generate_latest
from prometheus_client.core import GaugeMetricFamily as Gauge
from prometheus_client.registry import Collector

from accounts.models import Account, Credential
from kraken_gateway.endpoints import TIERS
from settlement.db import fetch
from settlement.events.models import Delivery, Destination
from settlement.instructions.models import UNFINISHED, Instruction
from settlement.jobs.heartbeats import last_heard
from settlement.jobs.models import Job
from settlement.jobs.queue import RUNNING_JOBS
from settlement.jobs.registry import Queue, kinds
from settlement.mirror.freshness import feeds_with_state
from settlement.mirror.models import KeyState
from settlement.reconcile.models import Break, Severity


class _Everything(Collector):
    def collect(self) -> Iterator[Gauge]:
        now, accounts = timezone.now(), list(Account.objects.order_by("slug"))
        yield from _work(now)
        yield from _accounts(accounts)
        yield from _feeds(accounts, now)
        yield from _budgets(accounts, now)
        yield from _destinations(now)


def exposition() -> bytes:
    return generate_latest(_Everything())


def _gauge(name: str, meaning: str, labels: str, values: Mapping[Any, float]) -> Gauge:
    gauge = Gauge(f"primerecon_{name}", meaning, labels=labels.split())
    for key, value in values.items():
        gauge.add_metric(
            [str(label) for label in (key if isinstance(key, tuple) else [key])],
            value,
        )
    return gauge


def _oldest(
    times: Iterable[tuple[Any, datetime]],
    now: datetime,
    keys: Iterable[Any] = (),
) -> dict[Any, float]:
    """The greatest age in seconds under each key. `keys` are given even if they have none, as 0."""
    ages = dict.fromkeys(keys, 0.0)
    for key, at in times:
        ages[key] = max(ages.get(key, 0.0), (now - at).total_seconds())
    return ages


def _work(now: datetime) -> Iterator[Gauge]:
    ages = {
        part: (now - at).total_seconds() if at else float("inf")
        for part, at in last_heard().items()
    }
    yield _gauge(
        "heartbeat_age_seconds",
        "Since beat, or any worker of a queue, last showed life.",
        "part",
        ages,
    )

    # A detached job, such as the stream, stays due for as long as it listens.
    queue_of = {name: kind.queue for name, kind in kinds().items() if not kind.detached}
    jobs = Job.objects.filter(kind__in=queue_of)
    running = [job_id for (job_id,) in fetch(RUNNING_JOBS)]
    waiting = (
        jobs.filter(due_at__lte=now)
        .exclude(pk__in=running)
        .values_list("kind")
        .annotate(Min("due_at"))
    )
    begun = (
        jobs.filter(pk__in=running, started_at__isnull=False)
        .values_list("kind")
        .annotate(Min("started_at"))
    )
    for name, meaning, rows in (
        ("oldest_due_job_seconds", "How long the oldest due job has waited for a worker.", waiting),
        ("longest_running_job_seconds", "How long the oldest job in hand has run.", begun),
    ):
        yield _gauge(
            name,
            meaning,
            "queue",
            _oldest(((queue_of[kind], at) for kind, at in rows), now, get_args(Queue)),
        )
    failing = Counter(Job.objects.filter(failures__gt=0).values_list("kind", flat=True))
    yield _gauge(
        "failing_jobs",
        "Jobs whose latest run failed.",
        "kind",
        {kind: failing[kind] for kind in kinds()},
    )


def _accounts(accounts: list[Account]) -> Iterator[Gauge]:
    paused = {account.slug: bool(account.paused_reason) for account in accounts}
    yield _gauge(
        "account_paused",
        "1 while nothing calls Kraken for the account.",
        "account",
        paused,
    )
    halted = {account.slug: bool(account.halted_reason) for account in accounts}
    yield _gauge(
        "account_halted",
        "1 while nothing is written to Kraken for the account.",
        "account",
        halted,
    )

    breaks = Break.objects.filter(status=Break.Status.OPEN).values_list("account__slug", "severity")
    counts = _counts(accounts, Severity.values, breaks.annotate(Count("id")))
    yield _gauge("open_breaks", "Breaks that are open.", "account severity", counts)
    instructions = Instruction.objects.filter(state__in=UNFINISHED).values_list(
        "account__slug",
        "state",
    )
    counts = _counts(accounts, UNFINISHED, instructions.annotate(Count("id")))
    yield _gauge("instructions", "Instructions that are not finished.", "account state", counts)


def _counts(
    accounts: list[Account],
    labels: Iterable[str],
    rows: Iterable[tuple[Any, ...]],
) -> dict[Any, float]:
    zeros = {(account.slug, label): 0.0 for label in labels for account in accounts}
    return zeros | {(slug, label): count for slug, label, count in rows}


def _feeds(accounts: list[Account], now: datetime) -> Iterator[Gauge]:
    feeds = feeds_with_state(accounts, now).exclude(Q(state="no_key"))
    rows = list(
        feeds.values_list(
            "account__slug",
            "source",
            "complete_until",
            "account__created_at",
            "refusal",
        ),
    )
    read = (
        ((slug, source), until or created)
        for slug, source, until, created, refusal in rows
        if not refusal
    )
    meaning = (
        "How far behind a source's slowest wallet is."
        " One never read counts from when its account was added."
    )
    yield _gauge("feed_lag_seconds", meaning, "account source", _oldest(read, now))
    refused = Counter((slug, source) for slug, source, *_, refusal in rows if refusal)
    yield _gauge(
        "feeds_refused",
        "Wallets for which Kraken refuses a source.",
        "account source",
        refused,
    )


def _budgets(accounts: list[Account], now: datetime) -> Iterator[Gauge]:
    states, used, unreadable = KeyState.objects.in_bulk(), {}, {}
    for account in accounts:
        try:
            key, unreadable[account.slug] = account.key(Credential.Purpose.REST), False
        except ImproperlyConfigured:
            key, unreadable[account.slug] = None, True
        if key and (state := states.get(hashlib.sha256(key.key.encode()).hexdigest())):
            tier = TIERS[account.tier]
            spent = state.spent - (now - state.spent_at).total_seconds() * float(
                tier.decay_per_second,
            )
            used[account.slug] = max(spent, 0) / tier.cap
    yield _gauge(
        "call_budget_used_ratio",
        "The REST key's call counter, as a share of Kraken's cap.",
        "account",
        used,
    )
    yield _gauge(
        "key_unreadable",
        "1 if no encryption key opens the account's REST key.",
        "account",
        unreadable,
    )


def _destinations(now: datetime) -> Iterator[Gauge]:
    """By id: a name is someone's text, and a URL can hold a secret."""
    active = Destination.objects.filter(active=True)
    failing = {
        (pk, kind): bool(error)
        for pk, kind, error in active.values_list("pk", "kind", "last_error")
    }
    yield _gauge(
        "destination_failing",
        "1 if the latest attempt to send to it failed.",
        "id kind",
        failing,
    )
    pending = Delivery.objects.filter(state=Delivery.State.PENDING, destination__in=active)
    rows = pending.values_list("destination_id", "destination__kind").annotate(Min("created_at"))
    ages = _oldest((((pk, kind), at) for pk, kind, at in rows), now, failing)
    yield _gauge(
        "oldest_pending_delivery_seconds",
        "The age of the oldest message still owed to it.",
        "id kind",
        ages,
    )
