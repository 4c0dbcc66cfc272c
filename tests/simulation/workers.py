"""Delivering jobs to the real runner.

A job may always run late, and that keeps a day cheap: one that is due is passed over while it has
nothing new to find, and those in UNHURRIED also while nothing waits for them and no fault is aimed
at them.
"""

import math
from collections import Counter, namedtuple
from decimal import Decimal

from django.utils import timezone

from kraken_gateway import errors
from settlement.jobs.queue import RESEND_AFTER
from settlement.jobs.runner import run_job
from tests.simulation.auditor.facts import GRACE_SECONDS
from tests.simulation.plan import LIST
from tests.simulation.stage import query
from tests.simulation.witness import note_announcements

STREAM, CHECKS, INSTRUCTIONS = "mirror.prime", "reconcile.run", "instructions.run"
FEEDS = ("batches.list", "batches.follow", "mirror.balances", "mirror.ledger")
SPOT_FEEDS = ("mirror.spot_trades", "mirror.deposits", "mirror.withdrawals")
# In the order that needs the fewest runs. Some rounds shuffle all but the stream, which in life is
# always listening.
JOBS = (
    STREAM,
    "instructions.schedule",
    INSTRUCTIONS,
    "reconcile.look_again",
    *FEEDS,
    *SPOT_FEEDS,
    CHECKS,
    "instructions.autopay",
)
UNHURRIED = {
    "batches.list": LIST,
    "mirror.balances": "BalanceEx",
    "mirror.ledger": "Ledgers",
    CHECKS: None,
}
Row = namedtuple("Row", "id due_at started_at wakes succeeded_at error")


class JobFailed(Exception):
    """For a reason other than Kraken's."""


class Workers:
    def __init__(self, stage, killer):
        self.stage, self.killer, self.account = stage, killer, stage.account
        self.venue = None
        self.batch_wanted = False
        self.feeds = FEEDS + (
            SPOT_FEEDS if stage.plan.spot else SPOT_FEEDS[:1] * bool(stage.plan.books)
        )
        self._running = set()  # more than one while a job is stalled
        self._rows = {}
        self._runs = Counter()
        self._seen = {}  # the news that each job had when it last ran to its end
        self._owed = Counter()  # runs that a job needs, whatever the news
        self._asked_meanwhile = set()  # since each one's last run began
        self._resent_at = {}
        self._stream_behind_since = math.inf
        self._live = []

    def look_again(self, *names):
        for name in names:
            self._owed[name] = max(self._owed[name], 1)
        self._asked_meanwhile.update(names)

    def deliver(self):
        """One round. Returns whether any job has work, done or not."""
        first, *rest = JOBS
        if self.stage.chance(self.stage.plan.delivery_trouble):
            self.stage.random.shuffle(rest)
        self._read_rows()
        wanted = False
        for name in (first, *rest):
            if self._has_work(name) and self._is_pressing(name):
                wanted = True
                if name not in self._running and self._may_be_due(name) and self._arrives(name):
                    self._running.add(name)
                    try:
                        self._run(name)
                    finally:
                        self._running.remove(name)
        return wanted

    def run_for(self, account, *names):
        """Run another account's jobs, once each."""
        for name in names:
            self.stage.note(f"{name} of {account.slug}")
            self.stage.pass_time(3)
            run_job(account.jobs.get(kind=name).pk)

    def _may_be_due(self, name):
        """After a step back of the clock, it is for the service to say whether the job is due."""
        row, now = self._rows[name], timezone.now()
        return row.due_at <= now or bool(row.started_at and row.started_at > now)

    def _has_work(self, name):
        news = self._news(name)
        return bool(self._owed[name]) or (news is not None and news != self._seen.get(name))

    def _is_pressing(self, name):
        plan = self.stage.plan
        if (
            name not in UNHURRIED
            or self._owed[name]
            or self._running
            or self.stage.chance(plan.diligence)
        ):
            return True
        aimed = [
            nth
            for target, nth in (*plan.kills, *plan.call_faults)
            if target in (name, UNHURRIED[name])
        ]
        return max(aimed, default=0) > self._runs[name] or self._is_awaited(name)

    def _is_awaited(self, name):
        batches = self.venue.batches
        if name == "batches.list":
            return self._mirrored_batches() != len(batches)
        if name == CHECKS and batches:
            # The policy waits for the checks, and a stream that is behind tempts them to a false
            # alarm.
            legs = [leg for batch in batches if batch.confirmed for leg in batch.legs.values()]
            untried = any(leg.can_settle and not leg.transfers for leg in legs)
            return (untried and self._has_policy()) or self._has_work(STREAM)
        return False

    def _has_policy(self):
        """Whether any version of the controls has let a leg be paid with no person."""
        limits = [
            of_asset
            for one in self.stage.facts.controls
            for of_asset in one.policy["assets"].values()
        ]
        return any(Decimal(of_asset["auto_leg_limit"]) for of_asset in limits)

    def _news(self, name):
        """Something that changes whenever the job has work; None while it has none."""
        batches, half_minute = self.venue.batches, self.stage.now // 31
        match name:
            case "mirror.prime":
                return len(self.stage.firm.trade_revisions), len(self.stage.facts.hidden)
            case "mirror.balances" | "mirror.ledger":
                return len(self.venue.ledger), self.venue.spot_steps
            case _ if name in SPOT_FEEDS and name in self.feeds:
                return self.venue.spot_steps
            case "batches.list":
                return len(batches)
            case "batches.follow":
                # A payment or a creation can bring the mirror a batch too, and then there is one
                # more to follow.
                return (batches, self._mirrored_batches()) if batches else None
            case "reconcile.run":
                return self._rows[name].wakes, self._has_work(STREAM) and half_minute
            case "instructions.run" if self._live:
                states = {state for _, _, state in self._live}
                if states == {"succeeded"}:  # it only compares them with the mirror
                    return self._live, self._runs["batches.follow"]
                return self._live, half_minute
            case "instructions.schedule" if self.stage.facts.schedules:
                if self.batch_wanted:
                    return half_minute
                # The job also watches the deadlines.
                owed = any(
                    leg.status != "settled" for batch in batches for leg in batch.legs.values()
                )
                hurried = any(one.settle_within_minutes < 60 for one in self.stage.facts.schedules)
                return ("minute", half_minute // 2) if owed and hurried else None
            case "instructions.autopay" if self._has_policy():
                owed = any(
                    batch.confirmed and leg.can_settle
                    for batch in batches
                    for leg in batch.legs.values()
                )
                return self._runs[CHECKS] if owed else None
        return None

    def _mirrored_batches(self):
        return query("SELECT count(*) FROM batches_batch WHERE account_id = %s", self.account.pk)[
            0
        ][0]

    def _arrives(self, name):
        if (
            name not in self._resent_at
            and name != STREAM
            and self.stage.chance(self.stage.plan.delivery_trouble)
        ):
            self._resent_at[name] = self.stage.now + RESEND_AFTER.total_seconds()
            self.stage.count("dropped delivery", name)
        return self._resent_at.get(name, 0) <= self.stage.now

    def _run(self, name):
        stage, before, news = self.stage, self._rows[name], self._news(name)
        if name == STREAM:
            self._stream_behind_since = min(self._stream_behind_since, stage.now)
        elif name == CHECKS and stage.now - self._stream_behind_since >= GRACE_SECONDS:
            stage.facts.past_grace.add("stream")
        self._resent_at.pop(name, None)
        self._asked_meanwhile.discard(name)
        # After a run that is cut short, the next may only finish its window, and so a third is
        # needed.
        owed, self._owed[name] = self._owed[name], 2 if name in self.feeds else 1
        self._runs[name] += 1
        stage.note(name)
        with self.killer.watching(self._work(name)):
            run_job(before.id)
            if stage.chance(stage.plan.delivery_trouble):
                stage.count("repeated delivery", name)
                run_job(before.id)
        self.venue.watch()
        note_announcements(stage)
        self._read_rows()
        after = self._rows[name]
        if after.error and not hasattr(errors, after.error.split(":")[0]):
            raise JobFailed(f"{name}: {after.error}")
        if after.succeeded_at != before.succeeded_at and not after.error:
            self._seen[name], self._owed[name] = news, max(owed - 1, name in self._asked_meanwhile)
            if name == STREAM:
                self._stream_behind_since = math.inf
            elif name == "batches.list":
                self.look_again("batches.follow")
        stage.pass_time(0.5)

    def _work(self, name):
        """The name by which a plan picks this run to kill."""
        if name != INSTRUCTIONS:
            return name
        queued = {kind for _, kind, state in self._live if state == "queued"}
        if queued:
            return "paying" if "settle_leg" in queued else "creating"
        return "reading back" if any(state != "succeeded" for _, _, state in self._live) else name

    def _read_rows(self):
        jobs = (
            "SELECT kind, id, due_at, started_at, wakes, succeeded_at,"
            " error FROM jobs_job WHERE account_id = %s"
        )
        self._rows = {
            kind: Row(*row)
            for kind, *row in query(jobs + " AND kind = ANY(%s)", self.account.pk, list(JOBS))
        }
        self._live = query(
            """SELECT id, kind, state FROM instructions_instruction WHERE account_id = %s
            AND (state IN ('queued', 'sending', 'unknown') OR transfer_status = 'pending') ORDER
                BY id""",
            self.account.pk,
        )
