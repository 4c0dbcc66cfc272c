"""Playing a plan from the first trade to the audit."""

import logging
import math
import traceback
import uuid
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from types import SimpleNamespace
from unittest.mock import patch

import time_machine
from django.test import override_settings

from accounts.access import SERVICE
from kraken_gateway.sandbox import Sandbox
from kraken_gateway.signing import ApiKey
from settlement.jobs.models import Job
from settlement.jobs.runner import run_job
from settlement.mirror.accounts import connect_account
from settlement.mirror.models import Asset, KeyState
from tests.simulation.auditor import GRACE_SECONDS, audit
from tests.simulation.kills import Killed, Killer
from tests.simulation.line import Line
from tests.simulation.people import People
from tests.simulation.stage import START, Stage, query
from tests.simulation.stalls import Staller
from tests.simulation.venue import Venue
from tests.simulation.workers import CHECKS, STREAM, Workers

CUT_OFF = timedelta(hours=7)
MOST_ROUNDS = 300
ROUNDS_PER_STALL = 4
SCHEDULE_SECONDS = 120  # how long an operator leaves the batch to the schedule


@dataclass
class Result:
    seed: int
    problems: list[str]
    trace: list[str]
    tally: Counter
    kill_points: dict[tuple[str, int], list[str]]


def simulate(plan):
    """Needs a migrated database, which earlier days may have used."""
    with _staged(plan) as stage:
        day, problems = Day(stage), []
        try:
            day.play()
        except Exception:
            problems.append(f"stopped: {traceback.format_exc()}")
        problems += audit(stage.firm, query, stage.account.pk, stage.facts)
        _sum_up(stage)
    return Result(plan.seed, problems, stage.trace, stage.tally, day.killer.points)


class Day:
    def __init__(self, stage):
        self.stage, self.plan = stage, stage.plan
        self.killer = Killer(stage)
        self.workers = Workers(stage, self.killer)
        self.venue = self.workers.venue = Venue(stage, self.workers.look_again)
        self.people = People(stage, self.killer, self.venue)
        self.line = Line(stage, self.killer, self.people.interrupt)
        self.staller = Staller(stage, self.killer, self._go_on_for)
        self._batches_wanted = 0
        self._operator_from = 0

    def play(self):
        self.people.set_up((START + CUT_OFF).time())
        self.workers.look_again("mirror.balances")
        with self.killer.installed(), self.staller.installed(), self.line.installed():
            for day in range(self.plan.days):
                self._trade_and_settle(day)
            self._drain()

    def _drain(self):
        """With no more faults, and the grace long over, read everything that could still open or close a break."""
        stage, look_again = self.stage, self.workers.look_again
        self.killer.planned.clear()
        self.staller.planned.clear()
        self.line.planned.clear()
        stage.plan = replace(self.plan, delivery_trouble=0, diligence=0)
        stage.note("the faults stop")
        stage.pass_time(3 * GRACE_SECONDS)
        look_again(*self.workers.feeds, CHECKS)
        if stage.facts.hidden:
            look_again(STREAM)
        self._until_quiet()
        if "ledger" in stage.facts.past_grace:  # polling looks that far back only once a break has opened
            look_again("reconcile.look_again", "mirror.ledger", CHECKS)
            self._until_quiet()

    def _trade_and_settle(self, day):
        stage = self.stage
        self.people.last_day = day == self.plan.days - 1
        cut_off = (timedelta(days=day) + CUT_OFF).total_seconds()
        stage.pass_time(cut_off - 600 - stage.now)
        self.venue.trade(first_day=day == 0)
        self._until_quiet()
        stage.pass_time(max(cut_off - stage.now, 0))
        stage.note("the cut-off")
        if day == 0:
            self.venue.spoil_cut_off()
        self._batches_wanted = len(self.venue.batches) + 1
        self._operator_from = stage.now + SCHEDULE_SECONDS * (self.plan.batch_by == "schedule")
        if self.plan.batch_by == "elsewhere":
            self.venue.create_batch()
        self._until_quiet()

    def _until_quiet(self):
        """If work is left after so many rounds, the auditor will say what it is."""
        stage = self.stage
        for _ in range(MOST_ROUNDS):
            lines = len(stage.trace)
            try:
                busy = self._round()
            except Killed:
                stage.pass_time(stage.random.choice((1, 31, 31, 90)))
                continue
            if not (busy or self._owing() or stage.seconds_to_next < math.inf):
                return
            if len(stage.trace) > lines:
                stage.pass_time(stage.random.randint(2, 6))
            elif self.people.paused or not (busy or self._owing()):
                stage.pass_time(stage.seconds_to_next)
            else:
                stage.pass_time(min(stage.seconds_to_next, 30))
        stage.note("out of rounds")

    def _go_on_for(self, seconds):
        for rounds_left in reversed(range(ROUNDS_PER_STALL)):
            self.stage.pass_time(seconds / ROUNDS_PER_STALL)
            if not rounds_left:  # so that the job wakes to feeds that have moved on, news or none
                self.workers.look_again(*self.workers.feeds)
            with suppress(Killed):
                self._round()

    def _round(self):
        self.stage.do_what_is_due()
        self.venue.watch()
        wanted = self.workers.batch_wanted = len(self.venue.batches) < self._batches_wanted
        if self.people.paused:
            return True
        self.people.act(batch_wanted=wanted and self.stage.now >= self._operator_from)
        return self.workers.deliver() or self.people.busy or wanted

    def _owing(self):
        return any(
            leg.status != "settled" and (batch.id, asset) not in self.stage.facts.left
            for batch in self.venue.batches
            for asset, leg in batch.legs.items()
        )


@contextmanager
def _staged(plan):
    """A sandbox costs a thread and a socket. Each day has its own, since its ids follow from all that it has done."""
    with ExitStack() as stack:
        clock = stack.enter_context(time_machine.travel(START, tick=False))
        sandbox = stack.enter_context(Sandbox(seed=plan.seed))
        stack.enter_context(_pointed_at(sandbox))
        stack.enter_context(patch.object(logging.getLogger("settlement.jobs.runner"), "disabled", True))
        firm = _open_firm(sandbox, plan)
        KeyState.objects.all().delete()  # a seed that is played again has the same key, at an earlier time
        keys = {purpose: ApiKey(**firm.credentials[purpose]) for purpose in ("rest", "prime_ws")}
        slug = uuid.uuid4().hex
        account = connect_account(actor=SERVICE, slug=slug, name="Firm", mode="live", tier="pro", credentials=keys)
        stage = Stage(plan, clock, firm, account)
        stack.enter_context(patch("settlement.mirror.turns.time", SimpleNamespace(sleep=stage.sleep)))
        if not Asset.objects.exists():
            run_job(Job.objects.get(kind="mirror.reference").pk)
            clock.move_to(START)
        yield stage


def _pointed_at(sandbox):
    return override_settings(
        KRAKEN_REST_URL=sandbox.rest_url,
        KRAKEN_PRIME_WS_URL=sandbox.prime_ws_url,
        KRAKEN_WS_URL=sandbox.ws_url,
        KRAKEN_FUTURES_URL=sandbox.futures_url,
        REDIS_URL="",
        GRACE_SECONDS=GRACE_SECONDS,
        STREAM_SESSION_SECONDS=0,  # the stream's job returns once it has caught up
    )


def _open_firm(sandbox, plan):
    opened_at = START - timedelta(days=5)
    firm = sandbox.add_firm(
        balances={"USD": "1000" if plan.funded_after else "2000000", "BTC": "20", "ETH": "200"},
        opened_at=opened_at,
        locks_legs=plan.locks_legs,
        stream_page_size=plan.stream_page_size,
        confirm_delay_seconds=None if plan.confirm_seconds else 0,
        transfer_delay_seconds=None if plan.transfer_seconds else 0,
        complete_delay_seconds=None if plan.complete_seconds else 0,
    )
    for hours in range(plan.old_entries):
        firm.deposit("USD", "1.25", at=opened_at + timedelta(hours=hours + 1))
    return firm


def _sum_up(stage):
    """Ends the trace with what came of the day."""
    for transfer in stage.firm.transfers:
        if transfer.outcome in ("failed", "short"):
            stage.count(f"{transfer.outcome} transfer", transfer.asset)
        if transfer.source == "api":
            stage.count("payment", f"{transfer.batch} {transfer.amount} {transfer.asset}")
    for batch in stage.firm.batches:
        for leg in batch.legs.values():
            if leg.planted_error:
                stage.count("overstated leg", f"{batch.id} {leg.asset}")
    instructions = """SELECT kind, state, code, summary, authority_id IS NOT NULL, requested_by_id IS NULL,
        override_reason <> '' FROM instructions_instruction WHERE account_id = %s ORDER BY id"""
    for kind, state, code, summary, automatic, unattended, overridden in query(instructions, stage.account.pk):
        stage.count(f"{kind} {state} {code}".strip(), f"({summary})")
        if state == "succeeded" and (unattended or overridden):
            stage.count(
                "payment overridden" if overridden else "payment by policy" if automatic else "batch on schedule"
            )
    breaks = "SELECT kind, status, summary FROM reconcile_break WHERE account_id = %s ORDER BY key"
    for kind, status, summary in query(breaks, stage.account.pk):
        stage.count(f"break {kind} {status}", f"({summary})")
