from decimal import Decimal

import pytest
from django.db import transaction

from accounts.errors import BadInput, Conflict
from accounts.models import AuditEntry, Credential
from settlement.batches.models import Batch, BatchTrade
from settlement.imports.manual_matches import match_by_hand, undo_match, unmatch
from settlement.imports.uploads import withdraw
from settlement.mirror.changes import record_changes
from settlement.mirror.feeds import mark_complete
from settlement.mirror.models import Change, Feed
from settlement.reconcile.matching.match import match_of
from tests.imports.support import NOON, Desk, at, row, trade

MISMATCH, DUPLICATE, UNBOOKED, UNKNOWN = (
    "book_mismatch",
    "book_duplicate",
    "missing_in_books",
    "missing_at_kraken",
)


@pytest.fixture
def desk(db):
    return Desk()


def differing(desk):
    desk.breaks()
    return [
        label
        for one in desk.account.breaks.filter(kind=MISMATCH, present=True)
        for label, *_ in one.figures["rows"]
    ]


def test_one_break_names_every_field_that_differs(desk):
    desk.trades(trade("T", fee="1"))
    desk.book(row("A", trade_id="T", symbol="XXBTZUSD", price="101", amount="101", fee="1.5"))

    assert desk.breaks() == [(MISMATCH, "A")]
    found = desk.account.breaks.get(kind=MISMATCH)
    assert (found.refs, found.asset, found.difference) == (["A", "T"], "USD", Decimal("-1.5"))
    assert found.figures["rows"] == [
        ["price", "100", "101"],
        ["amount", "100", "101"],
        ["fee", "1", "1.5"],
    ]


@pytest.mark.parametrize(
    ("kraken", "books", "fields"),
    [
        ({"price": "100.124"}, {"price": "100.12", "amount": "100.12"}, []),
        ({"price": "100.124"}, {"price": "", "amount": "100.13"}, ["amount"]),
        ({"price": "100.4"}, {"price": "100", "amount": "100"}, ["price", "amount"]),
        ({"price": "100.124", "amount": "100.12"}, {"price": "", "amount": "100.124"}, []),
        (
            {"price": "0.79816", "quantity": "1000"},
            {"price": "0.798", "quantity": "1000", "amount": "798.16"},
            [],
        ),
        (
            {"price": "0.79816", "quantity": "1000"},
            {"price": "0.798", "quantity": "1000"},
            ["price"],
        ),
        (
            {"symbol": "ETH-BTC", "price": "0.0628"},
            {"symbol": "ETH/XBT", "price": "", "amount": "0.06"},
            ["amount"],
        ),
        ({}, {"quantity": "1.000000000000000001"}, ["quantity"]),
        ({}, {"symbol": "BTC/EUR", "side": "sell"}, ["symbol", "side"]),
        ({"fee": "0.264"}, {"fee": "0.26", "fee_asset": "ZUSD"}, []),
        ({"fee": "0.26"}, {"fee": "0.27"}, ["fee"]),
        ({"fee": "0.26"}, {"fee": "0"}, ["fee"]),
        ({"fee": "0.26"}, {"fee": "0.26", "fee_asset": "EUR"}, ["fee"]),
        ({"fee": "0.26"}, {"fee": ""}, []),
        ({"fee": "0.001", "fee_asset": "BTC"}, {"fee": "0.002"}, ["fee"]),
    ],
)
def test_rounding_is_no_break_and_a_cent_is(desk, kraken, books, fields):
    desk.trades(trade("T", **kraken))
    desk.book(row("A", trade_id="T", **books))

    assert differing(desk) == fields


@pytest.mark.parametrize(
    ("fee", "asset", "fields"),
    [
        ("0.26", "USD", []),
        ("0.0026", "BTC", []),
        ("0.0027", "BTC", ["fee"]),
        ("26", "KFEE", ["fee"]),
    ],
)
def test_a_spot_fee_is_in_the_quote_or_as_the_ledger_charged_it(desk, fee, asset, fields):
    desk.complete("spot_trades")
    desk.complete("ledger")
    desk.trades(trade("T", source="spot", symbol="XXBTZUSD", fee="0.26", fee_asset=""))
    desk.book(row("A", trade_id="T", fee=fee, fee_asset=asset))
    assert differing(desk) == []

    desk.upload(
        b"txid,refid,time,type,asset,amount,fee\n"
        b"L1,T,2026-03-02 12:00:00,trade,XXBT,1,0.0026\n"
        b"L2,T,2026-03-02 12:00:00,trade,ZUSD,-100,0\n",
    )

    assert differing(desk) == fields


FILLS = [trade("T1", order_id="O"), trade("T2", order_id="O", quantity="2", price="101")]
WHOLE, SECOND = (
    {"order_id": "O", "quantity": "3", "price": "100.67"},
    {"order_id": "O", "quantity": "2", "price": "101"},
)


@pytest.mark.parametrize(
    ("rows", "breaks"),
    [
        ([row("A", **WHOLE)], []),
        ([row("A", **WHOLE | {"price": "100.66"})], [(MISMATCH, "A")]),
        ([row("A", **SECOND)], [(MISMATCH, "A")]),
        ([row("A", order_id="O"), row("B", **SECOND)], []),
        ([row("A", order_id="O"), row("B", **SECOND | {"price": "102"})], [(MISMATCH, "B")]),
        ([row("A", order_id="O"), row("B", **SECOND | {"quantity": "4"})], [(MISMATCH, "B")]),
        ([row("A", order_id="O"), row("B", **SECOND), row("C", **SECOND)], [(DUPLICATE, "T2")]),
        (
            [row("A", order_id="O"), row("B", **SECOND), row("C", order_id="O", quantity="7")],
            [(UNKNOWN, "C")],
        ),
        ([row("A", trade_id="T1"), row("B", **SECOND)], []),
        ([row("A", trade_id="T1"), row("B", **WHOLE)], [(DUPLICATE, "T1")]),
        ([row("A", **WHOLE), row("B", **WHOLE)], [(DUPLICATE, "T1")]),
        (
            [row("A", trade_id="T1"), row("B", trade_id="T1", quantity="9"), row("C", **SECOND)],
            [(DUPLICATE, "T1")],
        ),
        (
            [row("A", trade_id="T1"), row("B", trade_id="T2", **SECOND), row("C", **SECOND)],
            [(DUPLICATE, "T2")],
        ),
        (
            [
                row("A", trade_id="T1"),
                row("B", trade_id="T2", **SECOND),
                row("C", order_id="O", quantity="7"),
            ],
            [(UNKNOWN, "C")],
        ),
        ([row("A", **WHOLE), row("B", order_id="other")], [(UNKNOWN, "B")]),
    ],
)
def test_an_order_is_matched_with_the_sum_of_its_fills(desk, rows, breaks):
    desk.trades(*FILLS)
    desk.book(*rows)

    assert desk.breaks() == breaks


@pytest.mark.parametrize(
    ("trade_times", "row_times", "left"),
    [
        ([0], [60], 0),
        ([0], [-60], 0),
        ([0], [61], 2),
        ([0, 30], [10], 3),
        ([0], [10, 20], 3),
        ([0, 100], [-10, 110], 0),
        ([0, 100], [-10, 50], 4),
        ([43_199], ["2026-03-02"], 0),
        ([0], ["2026-03-01"], 2),
        ([0, 3000], ["2026-03-02"], 3),
    ],
)
def test_attributes_match_only_where_unambiguous_both_ways(desk, trade_times, row_times, left):
    desk.trades(*(trade(f"T{time}", time=time) for time in trade_times))
    desk.book(*(row(time=time) for time in row_times))

    assert len(desk.breaks()) == left


def test_among_many_equal_fills_the_break_stays_with_the_wrong_row(desk):
    desk.trades(*(trade(f"T{n}", order_id="O", price=str(100 + n), time=n) for n in range(50)))
    desk.book(
        *(row(f"B{n}", order_id="O", price=999 if n == 7 else 100 + n, time=-n) for n in range(50)),
    )

    assert desk.breaks() == [(MISMATCH, "B7")]


def test_a_trade_claimed_by_id_is_no_candidate(desk):
    desk.trades(trade("T1"), trade("T2"))
    desk.book(row("A", trade_id="T1"), row("B"), row(quantity="5.0"))

    assert desk.breaks() == [(UNKNOWN, "buy 5 BTC/USD at 2026-03-02 12:00:00")]
    match = match_of(desk.account, trade_id="T2")
    assert (match.how, match.rows[0].ref) == ("attributes", "B")
    assert str(desk.account.runs.latest("id").matched_share) == "0.800000"


def test_only_the_current_revision_counts_and_a_batch_vouches_for_its_trades(desk):
    desk.trades(trade("T"), trade("T", revision=1, quantity="2"), trade("gone", status="cancelled"))
    desk.book(row("A", trade_id="T", quantity="2"))
    assert desk.breaks() == []
    desk.trades(trade("T", revision=2, status="cancelled"))
    assert desk.breaks() == [(UNKNOWN, "A")]

    with transaction.atomic():
        batch = Batch.objects.create(
            account=desk.account,
            kraken_id="B",
            confirmed=True,
            created_at=NOON,
            trade_count=1,
        )
        BatchTrade.objects.create(account=desk.account, batch=batch, trade_id="T", times=1)
        record_changes(desk.account, Change.Topic.NAMING, ["B"])

    assert desk.breaks() == []


def test_a_trade_is_missing_only_where_the_books_claim_to_be_whole(desk):
    desk.trades(trade("T1"), trade("T2", time=500))
    first = desk.book(row("A", trade_id="T1"), period=(None, None))
    assert desk.breaks() == desk.breaks("waiting") == []

    empty = desk.book(period=(at(0), at(500)))
    assert desk.breaks() == [(UNBOOKED, "T2")]
    assert desk.account.runs.latest("id").covered == {"book": 1}

    withdraw(actor=desk.operator, upload=empty, reason="Sent too soon")
    assert desk.breaks() == [(UNBOOKED, "T2")]
    desk.trades(trade("T1", revision=1, quantity="2"), trade("T3", time=400))
    assert desk.breaks() == [(MISMATCH, "A"), (UNBOOKED, "T2")]
    withdraw(actor=desk.operator, upload=first, reason="Another firm's")
    assert desk.breaks() == [(MISMATCH, "A"), (UNBOOKED, "T2")]


def test_a_row_waits_for_the_trade_source_that_is_furthest_behind(desk):
    Credential.objects.create(account=desk.account, purpose="rest")
    desk.book(row("A", trade_id="T"))
    assert (desk.breaks(), desk.breaks("waiting")) == ([], [(UNKNOWN, "A")])

    feed = Feed.objects.create(account=desk.account, source="spot_trades", complete_until=at(10))
    assert desk.breaks() == []

    Feed.objects.filter(pk=feed.pk).update(complete_until=at(1000))
    assert desk.breaks() == [(UNKNOWN, "A")]


def test_a_row_keeps_waiting_if_another_trade_source_falls_behind(db):
    desk = Desk(trades_complete=False)
    spot = Feed.objects.create(account=desk.account, source="spot_trades", complete_until=at(-20))
    stream = Feed.objects.create(
        account=desk.account,
        source="prime_trades",
        complete_until=at(-10),
    )
    desk.book(row("A", trade_id="T"))
    assert desk.breaks("waiting") == [(UNKNOWN, "A")]

    mark_complete(spot, at(1000))
    assert desk.breaks() == []

    mark_complete(stream, at(1000))
    assert desk.breaks() == [(UNKNOWN, "A")]


def test_a_row_stops_waiting_for_a_source_once_kraken_refuses_it(desk):
    Credential.objects.create(account=desk.account, purpose="rest")
    desk.book(row("A", trade_id="T"))
    assert desk.breaks() == []

    Feed.objects.create(account=desk.account, source="spot_trades", refusal="Permission denied")
    assert desk.breaks() == [(UNKNOWN, "A")]


def test_unchanged_books_that_are_sent_again_vouch_for_the_time_since(desk, clock):
    clock.move_to(at(100))
    first = desk.book(row("A", trade_id="T1"))
    desk.trades(trade("T1"), trade("T2", time=500), trade("T3", time=2000))
    clock.move_to(at(1000))
    assert desk.breaks() == []

    again = desk.book(row("A", trade_id="T1"))
    clock.move_to(at(9000))

    assert (again, desk.breaks()) == (first, [(UNBOOKED, "T2")])
    assert again.documents[0]["period_end"].startswith("2026-03-02T12:16:4")
    withdraw(actor=desk.operator, upload=first, reason="Stale")
    assert not desk.account.coverage.filter(source="books")


def test_a_person_overrides_the_automatic_match_but_not_the_figures(desk):
    desk.trades(trade("T1"), trade("T2", price="101"))
    desk.book(row("A", trade_id="T1"), row("B", trade_id="typo"))
    by = {"actor": desk.operator, "reason": "Asked the trader"}
    with pytest.raises(Conflict, match="A already claims"):
        match_by_hand(row=desk.row("B"), trade_id="T1", **by)
    with pytest.raises(BadInput, match="no trade"):
        match_by_hand(row=desk.row("B"), trade_id="typo", **by)

    match_by_hand(row=desk.row("B"), trade_id="T2", **by)
    assert desk.breaks() == [(MISMATCH, "B")]
    desk.book(row("B", trade_id="typo", price="101"))
    assert desk.breaks() == []

    parted = unmatch(row=desk.row("A"), **by)
    assert desk.breaks() == [(UNKNOWN, "A"), (UNBOOKED, "T1")]
    undo_match(match=parted, **by)
    assert desk.breaks() == []
    assert (
        AuditEntry.objects.filter(
            action__startswith="book.",
            after__reason="Asked the trader",
        ).count()
        == 3
    )
