"""A break's identity, value and severity, and the record of runs."""

from datetime import timedelta

import pytest
from django.utils import timezone

from settlement.mirror.prices import price
from settlement.reconcile.completeness import Completeness
from settlement.reconcile.run import reconcile
from tests.reconcile.desk import D, actions, at, booked, deposit, entry, leg, prime


def gap(desk, size, asset="USD"):
    return desk.rows(
        deposit("L1", asset, 1, 1, time=0),
        deposit("L9", asset, 1, 2 + D(size), time=90),
    ).only()


def events(desk, type):
    return [event.data for event in desk.account.events.filter(type=type).order_by("id")]


def test_a_break_keeps_its_identity_as_it_moves_closes_and_returns(desk):
    desk.batch(["A"], leg("USD", "-10", {"X": "10"}))
    first = desk.rows(entry("L1", "USD", -3, refid="X")).only()
    moved = desk.rows(entry("L2", "USD", -1, refid="X")).only()
    assert desk.rows(entry("L3", "USD", -6, refid="X")).open() == []
    closed = desk.account.breaks.get()
    back = desk.rows(entry("L4", "USD", -2, refid="X")).only()

    assert [(one.pk, one.difference) for one in (first, moved, back)] == [
        (first.pk, size) for size in (7, 6, -2)
    ]
    assert (closed.status, closed.reason, closed.present, back.reason) == (
        "resolved",
        "data_agrees",
        False,
        "",
    )
    assert actions(back) == ["opened", "changed", "closed", "opened"]


def test_a_full_run_over_the_same_data_changes_nothing(desk):
    one = gap(desk, 5)
    run = desk.run(full=True)
    assert (run.opened, run.closed, actions(one), len(events(desk, "break.opened"))) == (
        0,
        0,
        ["opened"],
        1,
    )
    assert desk.run() is None


def test_the_opening_event_carries_severity_cause_and_group(desk):
    one = gap(desk, 500)
    [event] = events(desk, "break.opened")
    assert (event["severity"], event["cause"], event["group"]) == (
        "medium",
        one.cause,
        "ledger_gap:2026-11-02",
    )


def test_a_flood_of_breaks_is_one_event(desk):
    desk.rows(*(deposit(f"L{n}", "USD", 1, 3 * n, time=n) for n in range(151))).run()
    assert (events(desk, "break.opened"), events(desk, "breaks.opened")) == (
        [],
        [{"count": 150, "severity": "low"}],
    )


@pytest.mark.parametrize(
    ("size", "severity"),
    [("99.99", "low"), ("-100", "medium"), ("10000", "high"), ("1000000", "critical")],
)
def test_severity_follows_value(desk, size, severity):
    one = gap(desk, size)
    assert (one.value, one.severity) == (abs(D(size)), severity)


def test_an_unpriced_break_is_high_until_a_trade_prices_it(desk):
    one = gap(desk.trades(prime("A")), "0.001", "ETH")
    assert (one.value, one.severity) == (None, "high")
    one = desk.trades(prime("B", symbol="ETH-USD", amount="3000")).only()
    assert (one.value, one.severity) == (3, "low")


def test_a_leg_mismatch_is_high_however_small(desk):
    one = desk.trades(prime("A")).batch(["A"], leg("BTC", "1"), leg("USD", "-60000.01")).only()
    assert (one.value, one.severity) == (D("0.01"), "high")


def test_an_absent_trade_is_worth_all_of_it_and_a_wrong_one_its_difference(desk):
    desk.trades(prime("A"), prime("B")).rows(booked("K1", "A", amount="60005"))
    assert [(one.kind, one.value) for one in desk.open()] == [
        ("book_mismatch", 5),
        ("missing_in_books", 60000),
    ]


def test_reporting_in_bitcoin_does_not_make_a_large_break_small(desk):
    desk.account.reporting_currency = "BTC"
    desk.account.save()
    one = gap(desk.trades(prime("A", amount="50000")), 100000)
    assert (one.value, one.severity) == (2, "high")


def test_age_raises_severity_and_tells_of_high_and_critical(desk, clock):
    gap(desk, 500)
    seen = []
    for days in (1, 1, 1, 4, 30):
        clock.shift(timedelta(days=days))
        seen.append(desk.only().severity)
    assert seen == ["medium", "high", "high", "critical", "critical"]
    assert [event["severity"] for event in events(desk, "break.escalated")] == ["high", "critical"]


def test_prices_come_from_the_latest_trade_directly_inversely_or_through_one_hop(desk):
    desk.trades(
        prime("OLD", amount="1"),
        prime("NEW", amount="50000", time=5),
        prime("VOID", amount="2", time=9, TradeStatus="Canceled"),
        prime("E", symbol="ETH-BTC", amount="0.04"),
        prime("J", symbol="USD-JPY", amount="160"),
        prime("FAR", symbol="DOT-ETH", amount="1"),
    )
    prices = {
        asset: price(desk.account, asset) for asset in ("USD", "BTC", "BTC.F", "JPY", "ETH", "DOT")
    }
    assert prices == {
        "USD": 1,
        "BTC": 50000,
        "BTC.F": 50000,
        "JPY": D("0.00625"),
        "ETH": 2000,
        "DOT": None,
    }


def test_a_run_records_what_it_covered_and_the_share_matched(desk):
    first = (
        desk.trades(prime("A"), prime("B"))
        .batch(["A"], leg("BTC", "1"), leg("USD", "-60000"))
        .run()
    )
    second = desk.trades(prime("B", revised=9, TradeStatus="Canceled"), prime("C", time=9000)).run()
    assert (first.covered, first.record_count, first.matched_share) == (
        {"everything": "all"},
        3,
        D("0.666666"),
    )
    assert (second.covered, second.closed, second.record_count, second.matched_share) == (
        {"trade": 2},
        1,
        4,
        1,
    )


def test_a_steady_difference_on_a_busy_asset_outlasts_the_grace(desk, clock):
    statuses = []
    for n in range(1, 6):
        clock.move_to(at(100 * n + 30))
        desk.rows(deposit(f"L{n}", "USD", 10, 10 * n, time=100 * n))
        desk.reply({"ZUSD": {"balance": str(10 * n - 3), "hold_trade": "0"}})
        polled = dict.fromkeys(desk.given, (None, timezone.now()))
        reconcile(desk.account, completeness=Completeness(frozenset(polled), polled))
        statuses.append(desk.account.breaks.values_list("status", "difference").get())
    assert (statuses[:3], statuses[-1]) == ([("waiting", -3)] * 3, ("open", -3))


def test_an_upload_vouches_only_for_the_period_that_it_covers(desk):
    desk.batch(["A"], leg("USD", "-5", {"X": "5"})).rows(deposit("L1", "USD", 9, time=0))
    evidence, statuses = desk.account.ledger_entries.get().evidence, []
    for start, end in ((0, 3000), (5000, 9000), (2000, 6000)):
        desk.account.coverage.create(
            evidence=evidence,
            source="ledger",
            start=at(start),
            end=at(end),
        )
        reconcile(desk.account)
        statuses.append(desk.account.breaks.get().status)
    assert statuses == ["waiting", "waiting", "open"]
