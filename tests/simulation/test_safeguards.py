"""The simulation can fail: each day passes as the service stands, and is caught once a safeguard is
taken out.
"""

import math
import time
from dataclasses import replace
from datetime import timedelta

import pytest

from settlement.instructions.kinds.settle_leg import SettleLeg
from settlement.mirror import feeds
from settlement.mirror.identity import Identity, Ruling
from settlement.reconcile.breaks.closure import apply_verdicts
from settlement.reconcile.breaks.store import open_due
from settlement.reconcile.completeness import Completeness
from tests.simulation.day import simulate
from tests.simulation.plan import SETTLE, Plan, with_scheme
from tests.simulation.workers import CHECKS

pytestmark = pytest.mark.django_db(transaction=True)


def broken_promises(plan):
    return {problem.split(":")[0] for problem in simulate(plan).problems}


def test_sending_an_unknown_payment_again_is_caught(monkeypatch):
    plan = Plan(call_faults={(SETTLE, 1): "lost reply"})
    assert broken_promises(plan) == set()

    monkeypatch.setattr(
        SettleLeg,
        "read_back",
        lambda handler: handler.send(commit_as_sending=lambda: None),
    )

    assert {"paid twice", "unapproved"} <= broken_promises(plan)


def test_paying_with_no_proof_is_caught(monkeypatch):
    plan = Plan(overstated="USD")
    assert broken_promises(plan) == set()

    monkeypatch.setattr("settlement.instructions.blockers._proof_blockers", lambda leg: [])

    assert broken_promises(plan) == {"wrong leg paid"}


def test_moving_the_cursor_before_its_window_is_whole_is_caught(monkeypatch):
    def hasty_read_window(feed, read_page, **options):
        def read_and_move_on(feed):
            cursor = read_page(feed)
            feeds.mark_complete(feed, feed.window_end)
            type(feed).objects.filter(pk=feed.pk).update(window_end=None)
            return cursor

        feeds.read_window(feed, read_and_move_on, **options)

    plan = Plan(old_entries=55, call_faults={("Ledgers", 2): "dropped request"})
    assert broken_promises(plan) == set()

    monkeypatch.setattr("settlement.mirror.polling.read_window", hasty_read_window)

    assert "mirror incomplete" in broken_promises(plan)


def test_judging_old_findings_by_newer_feeds_is_caught_in_a_stall(monkeypatch):
    def hasty_open_due(context):
        return open_due(replace(context, completeness=Completeness.of_account(context.account)))

    # after the ledger has been compared
    plan = Plan(late_rows=2, late_seconds=290, stalls={(CHECKS, 1): (60, 400)})
    assert broken_promises(plan) == set()

    monkeypatch.setattr("settlement.reconcile.run.open_due", hasty_open_due)

    assert broken_promises(plan) == {"false alarm"}
    assert broken_promises(replace(plan, stalls={})) == set()


def nothing(*arguments, **keywords):
    return None


# What is taken out: a day, the name to replace, its replacement, and the promise that then breaks.
REMOVALS = {
    "a second login counts as a second approver": (
        with_scheme("approve one's own override"),
        "settlement.instructions.decisions.require_second_person",
        nothing,
        "one person's word",
    ),
    "a second login counts as a second admin": (
        with_scheme("raise the policy's limits"),
        "settlement.instructions.controls.require_second_person",
        nothing,
        "one person's word",
    ),
    "a second login approves a write-off": (
        with_scheme("write off alone"),
        "settlement.reconcile.breaks.workflow.require_second_person",
        nothing,
        "one person's word",
    ),
    "a break closes when its books are withdrawn": (
        with_scheme("withdraw the books"),
        "settlement.reconcile.breaks.store.apply_verdicts",
        lambda context, gone, verdicts: apply_verdicts(context, gone, []),
        "one person's word",
    ),
    "nothing warns of a deadline": (
        Plan(deadline_minutes=(8, 4), away_seconds=540, batch_by="elsewhere"),
        "settlement.instructions.jobs.watch_deadlines",
        nothing,
        "late in silence",
    ),
    "nothing says that a leg is held": (
        Plan(overstated="USD"),
        "settlement.instructions.deadlines.HOLDING_CODES",
        (),
        "late in silence",
    ),
    "a missed cut-off is not announced": (
        Plan(batch_by="schedule", cut_off_mishap="unapproved", away_seconds=750),
        "settlement.instructions.slots.emit",
        nothing,
        "late in silence",
    ),
    "the funds are not counted": (
        Plan(funded_after=300, credit_line=True),
        "settlement.instructions.blockers.Readiness._funds_blockers",
        lambda readiness, leg: [],
        "paid from credit",
    ),
    "an override lifts what was found later": (
        Plan(hidden_seconds=math.inf, overstated="USD", hasty_override=True),
        "settlement.instructions.review.unseen",
        lambda doubts, seen: [],
        "wrong leg paid",
    ),
    "a like debit does not hold the leg": (
        Plan(early_debit=True),
        "settlement.instructions.earlier_payments.EarlierPayments.doubts",
        lambda earlier, leg: ([], []),
        "paid twice",
    ),
    "any firm's key is accepted": (
        with_scheme("use another firm's keys"),
        "settlement.mirror.identity._rule",
        lambda *arguments: Ruling(Identity.VERIFIED),
        "another firm's leg paid",
    ),
    "a lockout does not pass by itself": (
        Plan(lockout_after=0),
        "settlement.mirror.lockouts.WAITS",
        [timedelta(days=30)],
        "unfinished",
    ),
    "the wall clock says which read is newer": (
        Plan(batch_by="elsewhere", clock_steps=((3, 7200, 2),)),
        "settlement.mirror.key_lease.next_read_number",
        lambda: int(time.time() * 1000),
        "mirror wrong",
    ),
}


@pytest.mark.parametrize("name", REMOVALS)
def test_a_removal_is_caught(monkeypatch, name):
    plan, target, replacement, promise = REMOVALS[name]
    assert simulate(plan).problems == []

    monkeypatch.setattr(target, replacement)

    assert promise in broken_promises(plan)
