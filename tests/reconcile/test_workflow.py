from datetime import timedelta

import pytest
from django.db import IntegrityError, transaction

from accounts.access import SERVICE
from accounts.errors import Refusal
from accounts.models import AuditEntry
from settlement.reconcile.breaks import workflow
from settlement.reconcile.selectors import grouped
from tests.reconcile.desk import Desk, actions, deposit, entry, leg, prime
from tests.world import person


def act(name, who, *breaks, group="", digests=(), **fields):
    ids = [] if group else [one.pk for one in breaks]
    selection = workflow.Selection(account=breaks[0].account, ids=ids, group=group, digests=digests)
    count = getattr(workflow, name)(
        actor=person(who) if who else SERVICE,
        selection=selection,
        **fields,
    )
    for one in breaks:
        one.refresh_from_db()
    return count


def refused(*arguments, **fields):
    with pytest.raises(Refusal) as refusal:
        act(*arguments, **fields)
    return refusal.value.code


@pytest.fixture
def short(desk):
    """A transfer that the ledger shows 7 short."""
    return (
        desk.batch(["A"], leg("USD", "-10", {"X": "10"}))
        .rows(entry("L1", "USD", -3, refid="X"))
        .only()
    )


@pytest.fixture
def gaps(desk):
    return desk.rows(*(deposit(f"G{n}", "EUR", 1, 4 * n, time=n) for n in range(4))).open(
        kind="ledger_gap",
    )


def test_assigning_and_commenting_are_in_the_history_and_the_audit_log(short):
    act("assign", "operator", short, assignee=person("approver").name)
    act("comment", "operator", short, text="Asked Kraken {ids} 100%s")
    assert short.assignee.username == "approver"
    assert list(short.notes.values_list("actor", "action", "text"))[1:] == [
        ("operator", "assigned", "To approver."),
        ("operator", "commented", "Asked Kraken {ids} 100%s"),
    ]
    assert AuditEntry.objects.filter(subject=str(short), actor="operator").count() == 2
    assert (
        refused("assign", "operator", short, assignee=person("viewer").name) == "invalid_assignee"
    )
    assert refused("comment", "operator", short, text=" ") == "invalid_text"
    assert refused("comment", "viewer", short, text="Hello") == "permission_denied"


def test_one_person_can_set_a_difference_aside_only_once_and_visibly(desk, short, clock):
    act("resolve", "operator", short, reason="correction_pending")
    assert (short.status, short.present, desk.open()) == ("resolved", True, [])

    clock.shift(timedelta(days=2))
    act("reopen", "operator", short)
    act("resolve", "operator", short, reason="timing")
    clock.shift(timedelta(days=1, minutes=1))

    assert desk.open() == [short]
    assert refused("resolve", "operator", short, reason="timing") == "needs_write_off"


def test_a_resolved_break_stays_closed_if_the_correction_comes(desk, short, clock):
    act("resolve", "operator", short, reason="correction_pending")
    desk.rows(entry("L2", "USD", -7, refid="X")).run()
    clock.shift(timedelta(days=9))
    assert desk.open() == []
    assert refused("reopen", "operator", short) == "data_agrees"


def test_resolving_is_no_way_around_a_write_off(desk):
    desk.trades(prime("A")).batch(
        ["A"],
        leg("BTC", "2"),
        leg("USD", "-60000", {"X": "60000"}),
        count=2,
    )
    count, twice, wrong_leg = desk.rows(
        entry("L1", "USD", -60000, refid="X"),
        entry("L2", "USD", -60000),
    ).open()
    for reason in workflow.PEOPLES_REASONS:
        assert {refused("resolve", "admin", one, reason=reason) for one in (twice, wrong_leg)} == {
            "needs_write_off",
        }
    assert refused("resolve", "admin", twice, reason="data_agrees") == "invalid_reason"
    act("resolve", "operator", count, reason="record_only")
    assert (count.status, count.resolved_until) == ("resolved", None)


def test_a_write_off_takes_a_second_person(desk, short):
    assert refused("approve_write_off", "approver", short) == "not_requested"
    assert refused("request_write_off", None, short, text="Dust") == "needs_person"
    act("request_write_off", "admin", short, text="Dust")
    assert refused("request_write_off", "operator", short, text="Mine now") == "already_requested"
    assert refused("approve_write_off", "admin", short) == "own_request"
    assert refused("approve_write_off", "operator", short) == "permission_denied"

    act("approve_write_off", "approver", short)

    desk.run(full=True)
    short.refresh_from_db()
    assert (short.status, actions(short)) == (
        "written_off",
        ["opened", "write_off_requested", "written_off"],
    )


@pytest.mark.parametrize("approver", [None, "admin"])
def test_the_database_refuses_a_write_off_by_one_person(short, approver):
    short.status, short.write_off_requested_by = "written_off", person("admin").user
    short.write_off_approved_by = approver and person(approver).user
    with pytest.raises(IntegrityError, match="write_off_needs_two_people"), transaction.atomic():
        short.save()


def test_a_declined_write_off_leaves_the_break_open(short):
    act("request_write_off", "operator", short, text="Dust")
    act("decline_write_off", "approver", short, text="Ask Kraken first")
    assert (short.status, refused("approve_write_off", "approver", short)) == (
        "open",
        "not_requested",
    )


def test_a_pending_write_off_lapses_when_the_figures_change(desk, short):
    act("request_write_off", "operator", short, text="Dust")
    seen = short.digest
    desk.rows(entry("L2", "USD", -900, refid="X")).run()
    assert (refused("approve_write_off", "approver", short), actions(short)[-1]) == (
        "not_requested",
        "write_off_lapsed",
    )

    act("request_write_off", "operator", short, text="Still dust")
    assert refused("approve_write_off", "approver", short, digests=[seen]) == "figures_moved"


def test_a_written_off_break_reopens_when_its_figures_change(desk, short):
    act("request_write_off", "operator", short, text="Dust")
    act("approve_write_off", "approver", short)
    again = desk.rows(entry("L2", "USD", -900, refid="X")).only()
    assert (again.pk, again.difference, again.write_off_requested_by) == (short.pk, -893, None)


def test_a_group_is_decided_as_it_was_seen(desk, gaps):
    [seen] = grouped(desk.account.breaks.all())
    assert (
        act(
            "request_write_off",
            "operator",
            *gaps,
            group=seen.group,
            digests=[seen.group_digest],
            text="Old",
        )
        == 3
    )
    desk.rows(deposit("G9", "EUR", 1, 9999, time=9)).run()
    assert refused("approve_write_off", "approver", *gaps, group=seen.group) == "not_requested"

    assert act("request_write_off", "operator", *gaps, group=seen.group, text="That too") == 1
    stale = refused(
        "approve_write_off",
        "approver",
        *gaps,
        group=seen.group,
        digests=[seen.group_digest],
    )
    assert stale == "figures_moved"
    assert act("approve_write_off", "approver", *gaps, group=seen.group) == 4
    assert act("reopen", "operator", *gaps, group=seen.group) == len(desk.open()) == 4


def test_a_bulk_action_is_all_or_nothing(desk, gaps):
    act("resolve", "operator", gaps[1], reason="timing")
    assert refused("resolve", "operator", *gaps, reason="timing") == "wrong_state"
    assert desk.open() == [gaps[0], gaps[2]]


def test_another_accounts_break_cannot_be_selected(tmp_path, gaps):
    other = Desk(tmp_path).batch(["A"], count=2).only()
    assert refused("comment", "admin", gaps[0], other, text="Hello") == "unknown_break"
