"""The simulation can fail: each day passes as the service stands, and is caught once a safeguard is taken out."""

from dataclasses import replace

import pytest

from settlement.instructions.kinds.settle_leg import SettleLeg
from settlement.mirror import feeds
from settlement.reconcile.completeness import Completeness
from settlement.reconcile.recording import open_ripe
from tests.simulation.day import simulate
from tests.simulation.plan import SETTLE, Plan
from tests.simulation.workers import CHECKS

pytestmark = pytest.mark.django_db(transaction=True)


def broken_promises(plan):
    return {problem.split(":")[0] for problem in simulate(plan).problems}


def test_sending_an_unknown_payment_again_is_caught(monkeypatch):
    plan = Plan(call_faults={(SETTLE, 1): "lost reply"})
    assert broken_promises(plan) == set()

    monkeypatch.setattr(SettleLeg, "read_back", lambda handler: handler.send(before_write=lambda: None))

    assert {"paid twice", "unapproved"} <= broken_promises(plan)


def test_paying_with_no_proof_is_caught(monkeypatch):
    plan = Plan(overstated="USD")
    assert broken_promises(plan) == set()

    monkeypatch.setattr("settlement.instructions.blockers._proof_blockers", lambda leg: [])

    assert broken_promises(plan) == {"wrong leg paid"}


def test_moving_the_cursor_before_its_window_is_whole_is_caught(monkeypatch):
    def hasty_read_window(feed, read_page):
        def read_and_move_on(feed):
            cursor = read_page(feed)
            feeds.mark_complete(feed, feed.window_end)
            type(feed).objects.filter(pk=feed.pk).update(window_end=None)
            return cursor

        feeds.read_window(feed, read_and_move_on)

    plan = Plan(old_entries=55, call_faults={("Ledgers", 2): "dropped request"})
    assert broken_promises(plan) == set()

    monkeypatch.setattr("settlement.mirror.polling.read_window", hasty_read_window)

    assert "mirror incomplete" in broken_promises(plan)


def test_judging_old_findings_by_newer_feeds_is_caught_in_a_stall(monkeypatch):
    def hasty_open_ripe(context):
        return open_ripe(replace(context, completeness=Completeness.of_account(context.account)))

    plan = Plan(late_rows=2, late_seconds=290, stalls={(CHECKS, 1): (60, 400)})  # after the ledger has been compared
    assert broken_promises(plan) == set()

    monkeypatch.setattr("settlement.reconcile.running.open_ripe", hasty_open_ripe)

    assert broken_promises(plan) == {"false alarm"}
    assert broken_promises(replace(plan, stalls={})) == set()
