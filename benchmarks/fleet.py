"""Many accounts on real Celery workers, against the practice Kraken.

This process stands in for beat.
"""

import os
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import partial
from statistics import median

from django.db.models import F, Q
from django.test import override_settings
from django.utils import timezone

import primerecon.celery  # noqa: F401  Messages are published through the current app.
from accounts.access import SERVICE
from accounts.models import Account
from benchmarks.bench import kraken_at
from benchmarks.children import WrongAnswer, expect, seconds
from kraken_gateway.sandbox import Firm, Sandbox
from kraken_gateway.signing import ApiKey
from primerecon.runtime import parts
from primerecon.runtime.tether import Tether
from settlement.db import fetch
from settlement.jobs.models import Job
from settlement.jobs.queue import sweep
from settlement.jobs.registry import JobKind, kinds
from settlement.jobs.runner import run_job
from settlement.mirror.accounts import connect_account
from settlement.mirror.models import Change, Feed, KeyState, LedgerEntry, Source, Trade
from settlement.mirror.polling import poll_reference
from settlement.reconcile.models import Break

ACCOUNTS = 100
WORKERS = (1, 2, 4)
TRADES_PER_ROUND = 5
POLLS = ("mirror.balances", "mirror.ledger", "mirror.spot_trades", "batches.list")
IDLE_JOBS = ("mirror.balances", "batches.list", "reconcile.run", "instructions.run")
# from one round's calls to the next's, so that no round waits for its call budget
REST_SECONDS = 10
MAX_SECONDS = 120
Table = list[list[object]]


def scale_out() -> tuple[Table, Table]:
    """The rounds, and then the facts that bound a larger fleet."""
    with Sandbox() as sandbox:
        os.environ.update(kraken_at(sandbox.port), KRAKEN_PRIME_WS_URL=sandbox.prime_ws_url)
        # no messages before the first round
        with override_settings(REDIS_URL="", KRAKEN_REST_URL=sandbox.rest_url):
            firms = [_connect(sandbox, f"firm-{number}") for number in range(ACCOUNTS)]
            poll_reference()
        rounds: Table = []
        with _workers(max(WORKERS)):
            _round(firms)  # the first read of each feed is not a usual one
        for count in WORKERS:
            with _workers(count):
                time.sleep(REST_SECONDS)
                busy, idle = _round(firms), _run(*IDLE_JOBS)
            rounds.append(
                [
                    count,
                    f"{busy:.1f} s",
                    f"{ACCOUNTS / busy:.1f}",
                    f"{len(IDLE_JOBS) * ACCOUNTS / idle:.0f}",
                ],
            )
        with _workers(1):
            connections = _connections_for_streams()
        refused = [call for firm in firms for call in firm.calls if call.error]
        for firm in firms:
            firm.behave(rate_limits=False)
        with override_settings(REDIS_URL="", KRAKEN_REST_URL=sandbox.rest_url):
            idle_cost = median(
                _idle_cost(account) for account in Account.objects.order_by("id")[:9]
            )
    expect("calls refused", refused, [])
    expect("breaks", Break.objects.filter(status=Break.Status.OPEN).count(), 0)
    periodic = _periodic().values()
    return rounds, [
        [f"Database connections added by {ACCOUNTS} Prime streams", connections],
        ["Kinds of recurring job per account", len(periodic)],
        [
            "Jobs per second per account, at their usual intervals",
            f"{sum(1 / k.every_seconds for k in periodic):.2f}",
        ],
        [
            "Time that an idle account's jobs take, run alone",
            f"{idle_cost * 1000:.0f} ms in each second",
        ],
    ]


def _periodic() -> dict[str, JobKind]:
    return {name: kind for name, kind in kinds().items() if kind.per_account and not kind.detached}


def _idle_cost(account: Account) -> float:
    """Each job's time, over the time until it is next due.

    The first run of each catches up, and does not count.
    """
    cost = 0.0
    for job in account.jobs.filter(kind__in=_periodic()):
        for _ in range(2):
            KeyState.objects.update(spent=0)  # an idle account never waits for its call budget
            Job.objects.filter(pk=job.pk).update(due_at=timezone.now())
            took = seconds(partial(run_job, job.pk))
        job.refresh_from_db()
        expect(f"error of {job.kind}", job.error, "")
        cost += took / max(
            (job.due_at - timezone.now()).total_seconds(),
            kinds()[job.kind].every_seconds,
        )
    return cost


def _connect(sandbox: Sandbox, slug: str) -> Firm:
    firm = sandbox.add_firm(slug)
    firm.prime_trade()
    keys = {purpose: ApiKey(**firm.credentials[purpose]) for purpose in ("rest", "prime_ws")}
    connect_account(actor=SERVICE, slug=slug, name=slug, tier="pro", credentials=keys)
    return firm


@contextmanager
def _workers(count: int) -> Iterator[None]:
    """Each is the service's polling worker, made to serve every queue."""
    Job.objects.update(due_at=timezone.now() + timedelta(days=1), sent_at=None)
    program = parts.worker("polling")
    command = [
        f"--queues={','.join(parts.WORKERS)}" if "--queues" in word else word
        for word in program.command
    ]
    workers = [Tether(program._replace(command=command)) for _ in range(count)]
    try:
        yield
    finally:
        for worker in workers:
            worker.release()
        for worker in workers:
            worker.stop()


def _round(firms: list[Firm]) -> float:
    """From new trades at Kraken on every account, until all are mirrored and checked."""
    for firm in firms:
        for _ in range(TRADES_PER_ROUND):
            firm.spot_trade("ETH-USD", "buy", "0.01", "2500", fee="0.06")
    elapsed = _run(*POLLS) + _until(lambda: not Change.objects.exists())
    expect("trades", Trade.objects.count(), sum(len(firm.spot_trades) for firm in firms))
    expect("ledger entries", LedgerEntry.objects.count(), sum(len(firm.ledger) for firm in firms))
    return elapsed


def _run(*names: str) -> float:
    jobs, now = Job.objects.filter(kind__in=names), timezone.now()
    jobs.update(due_at=now, wakes=F("wakes") + 1)
    return _until(lambda: not jobs.filter(Q(succeeded_at=None) | Q(succeeded_at__lt=now)).exists())


def _until(done: Callable[[], bool]) -> float:
    """Jobs that have run do not recur meanwhile, or a slower round would also be given more
    work.
    """
    start = time.perf_counter()
    while not done():
        if failed := Job.objects.exclude(error="").values_list("kind", "error").first():
            raise WrongAnswer(f"a job failed: {failed}")
        if time.perf_counter() - start > MAX_SECONDS:
            due = Counter(
                Job.objects.filter(due_at__lte=timezone.now()).values_list("kind", flat=True),
            )
            left = f"{Change.objects.count()} changes unchecked, and due {dict(due)}"
            raise WrongAnswer(f"the workers did not finish in {MAX_SECONDS} seconds: {left}")
        now = timezone.now()
        # Not from now, or a job that a worker wakes at this very moment would be put off too.
        resting = Job.objects.filter(
            due_at__range=(now + timedelta(seconds=3), now + timedelta(hours=1)),
        )
        resting.filter(succeeded_at__gte=F("started_at")).update(due_at=now + timedelta(days=1))
        sweep()
        time.sleep(0.1)
    return time.perf_counter() - start


def _connections_for_streams() -> int:
    def connections() -> int:
        return int(
            fetch("SELECT numbackends FROM pg_stat_database WHERE datname = current_database()")[0][
                0
            ],
        )

    _run("instructions.run")  # each of the worker's threads now has its connection
    before, streams = (
        connections(),
        Feed.objects.filter(source=Source.PRIME_TRADES).exclude(complete_until=None),
    )
    Job.objects.filter(kind="mirror.prime").update(due_at=timezone.now())
    _until(lambda: streams.count() == Account.objects.count())
    return connections() - before
