"""Playing a plan from the first trade to the audit."""

import math
import traceback
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import timedelta

from tests.simulation.acts import Acts
from tests.simulation.auditor import audit
from tests.simulation.auditor.facts import GRACE_SECONDS, REPRIEVE_SECONDS
from tests.simulation.clock import START
from tests.simulation.desk import Desk
from tests.simulation.files import Books
from tests.simulation.host import Host
from tests.simulation.kills import Killed, Killer
from tests.simulation.line import Line
from tests.simulation.meddling import Meddling
from tests.simulation.opening import staged
from tests.simulation.people import People
from tests.simulation.plan import CATCH_UP_MINUTES
from tests.simulation.stage import query
from tests.simulation.stalls import Staller
from tests.simulation.venue import Venue
from tests.simulation.workers import CHECKS, STREAM, Workers

CUT_OFF = timedelta(hours=7)
TRADING_SECONDS = 600  # before the cut-off
MAX_ROUNDS = 400
ROUNDS_PER_STALL = 4
SCHEDULE_SECONDS = 120  # how long an operator leaves the batch to the schedule


class OutOfRounds(Exception):
    """The day goes no further, and the auditor says what work is left."""


@dataclass
class Result:
    seed: int
    problems: list[str]
    trace: list[str]
    tally: Counter
    kill_points: dict[tuple[str, int], list[str]]


def simulate(plan):
    """Needs a migrated database, and empties it first."""
    with staged(plan) as stage:
        day, problems = Day(stage), []
        try:
            day.play()
        except OutOfRounds:
            problems.append(f"unfinished: the day was still busy after {MAX_ROUNDS} rounds")
        except Exception:
            problems.append(f"stopped: {traceback.format_exc()}")
        stage.facts.ended_at = stage.clock.true_time()
        problems += audit(stage.firm, stage.other_firm, query, stage.account.pk, stage.facts)
        _sum_up(stage)
    return Result(plan.seed, problems, stage.trace, stage.tally, day.killer.points)


class Day:
    def __init__(self, stage):
        self.stage, self.plan = stage, stage.plan
        self.killer = Killer(stage)
        self.workers = Workers(stage, self.killer)
        self.venue = self.workers.venue = Venue(stage, self.workers.look_again, self.workers.feeds)
        self.host = Host(stage, self.workers.look_again)
        self.desk = Desk(stage, self.killer)
        self.people = People(stage, self.desk, self.venue)
        self.acts = Acts(stage, self.desk, self.venue, self.workers.run_for)
        self.meddling = Meddling(stage, self.desk, self.acts)
        self.line = Line(stage, self.killer, self.people.interrupt)
        self.staller = Staller(stage, self.killer, self._go_on_for)
        self._earlier_batches = None  # how many Kraken had at the latest cut-off
        self._operator_from = 0

    def play(self):
        self.people.set_up((START + CUT_OFF).time())
        self.workers.look_again("mirror.balances")
        with self.killer.installed(), self.staller.installed(), self.line.installed():
            for day in range(self.plan.days):
                self._trade(day)
                self._settle(day)
            self._drain()

    def _trade(self, day):
        stage = self.stage
        self.people.last_day = day == self.plan.days - 1
        stage.pass_time(_cut_off(day) - TRADING_SECONDS - stage.now)
        if day == 0 and self.plan.cut_off_mishap == "previous batch":
            self.venue.leave_batch_active(TRADING_SECONDS + stage.random.choice((30, 200, 900)))
        self.venue.trade(first_day=day == 0)
        if day == 0 and self.plan.books:
            stage.after(5, self._send_books)
            stage.after(GRACE_SECONDS + 30, self.venue.look_at_everything)
        self._until_quiet(at_latest=_cut_off(day))

    def _send_books(self):
        self.acts.books = Books(self.stage, self.venue.steady)
        self.stage.count(f"{self.plan.books} books")
        self.desk.upload_books(
            self.people.operator,
            self.acts.books,
            right=self.plan.books == "right",
        )

    def _settle(self, day):
        stage = self.stage
        stage.pass_time(max(_cut_off(day) - stage.now, 0))
        stage.note("the cut-off")
        self._earlier_batches = len(stage.firm.batches)
        self._operator_from = stage.now + SCHEDULE_SECONDS * (self.plan.batch_by == "schedule")
        if day == 0:
            for part in (self.venue, self.host, self.people):
                part.spoil_cut_off()
            self.meddling.begin()
            if self.plan.cut_off_mishap:
                self._operator_from = stage.now + CATCH_UP_MINUTES * 60 + 150
        # the service stays up until the legs are due, though nobody may wait for them
        if self.plan.deadline_minutes:
            for seconds in range(0, self.plan.deadline_minutes[0] * 60 + 60, 55):
                stage.after(seconds, lambda: None)
        if self.plan.batch_by == "elsewhere":
            self.venue.create_batches()
        self._until_quiet()

    def _drain(self):
        """With no more faults, and the grace long over, read everything that could still open or
        close a break.
        """
        stage, look_again = self.stage, self.workers.look_again
        self.killer.planned.clear()
        self.staller.planned.clear()
        self.line.planned.clear()
        stage.plan = replace(self.plan, delivery_trouble=0, diligence=0)
        stage.note("the faults stop")
        stage.pass_time(3 * GRACE_SECONDS)
        if stage.facts.set_aside_at:  # what one person set aside must come back
            reprieves_end = max(stage.facts.set_aside_at.values()) + REPRIEVE_SECONDS
            stage.pass_time(max(reprieves_end - stage.clock.true_time(), 0) + 60)
        look_again(*self.workers.feeds, CHECKS)
        if stage.facts.schedules:
            look_again("instructions.schedule")
        if stage.facts.hidden or stage.facts.books or stage.facts.wrong_clocks:
            look_again(STREAM)
        self._until_quiet()
        if stage.facts.left:  # a leg is announced once it has been held for a minute
            for _ in range(2):
                look_again("instructions.autopay")
                self._until_quiet()
                stage.pass_time(60)
        # polling looks that far back only once a break has opened
        if "ledger" in stage.facts.past_grace:
            look_again("reconcile.look_again", "mirror.ledger", CHECKS)
            self._until_quiet()

    def _until_quiet(self, at_latest=math.inf):
        stage = self.stage
        for _ in range(MAX_ROUNDS):
            lines = len(stage.trace)
            try:
                busy = self._round()
            except Killed:
                stage.pass_time(stage.random.choice((1, 31, 31, 90)))
                continue
            if not (busy or self._owing() or stage.now + stage.seconds_to_next < at_latest):
                return
            if len(stage.trace) > lines:
                stage.pass_time(stage.random.randint(2, 6))
            elif not (busy or self._owing()):
                stage.pass_time(stage.seconds_to_next)
            else:
                stage.pass_time(min(stage.seconds_to_next, self.meddling.seconds_to_next, 30))
        raise OutOfRounds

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
        kinds_wanted = self._kinds_wanted()
        self.workers.batch_wanted = bool(kinds_wanted)
        self.meddling.act()
        asked_for = kinds_wanted if self.stage.now >= self._operator_from else []
        # A schemer waits until the colleagues have left the legs alone.
        self.people.act(asked_for, leave_legs=bool(self.plan.scheme) and self.meddling.under_way)
        self.venue.watch()
        return (
            self.workers.deliver()
            or self.people.busy
            or self.meddling.under_way
            or bool(kinds_wanted)
        )

    def _kinds_wanted(self):
        if self._earlier_batches is None:
            return []
        made = {batch.asset_kind for batch in self.venue.batches[self._earlier_batches :]}
        return [kind for kind in self.plan.asset_kinds if kind not in made]

    def _owing(self):
        return any(
            leg.status != "settled" and (batch.id, asset) not in self.stage.facts.left
            for batch in self.venue.batches
            for asset, leg in batch.legs.items()
        )


def _cut_off(day):
    return (timedelta(days=day) + CUT_OFF).total_seconds()


def _sum_up(stage):
    """Ends the trace with what came of the day."""
    for transfer in stage.firm.transfers:
        if transfer.outcome in ("failed", "short"):
            stage.count(f"{transfer.outcome} transfer", transfer.asset)
        if transfer.source == "api":
            stage.count("payment", f"{transfer.batch} {transfer.amount} {transfer.asset}")
    for batch in stage.firm.batches:
        stage.count(f"{batch.asset_kind} batch", batch.id)
        for leg in batch.legs.values():
            if leg.planted_error:
                stage.count("overstated leg", f"{batch.id} {leg.asset}")
    instructions = """SELECT kind, state, code, summary, authority_id IS NOT NULL,
        requested_by_id IS NULL,
        override_reason <> '' FROM instructions_instruction WHERE account_id = %s ORDER BY id"""
    for kind, state, code, summary, automatic, unattended, overridden in query(
        instructions,
        stage.account.pk,
    ):
        stage.count(f"{kind} {state} {code}".strip(), f"({summary})")
        if state == "succeeded" and (unattended or overridden):
            stage.count(
                "payment overridden"
                if overridden
                else "payment by policy"
                if automatic
                else "batch on schedule",
            )
    breaks = "SELECT kind, status, summary FROM reconcile_break WHERE account_id = %s ORDER BY key"
    for kind, status, summary in query(breaks, stage.account.pk):
        stage.count(f"break {kind} {status}", f"({summary})")
