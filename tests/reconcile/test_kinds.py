"""Each kind of break, from files."""

import pytest

from settlement.reconcile.models import EntryLink
from tests.reconcile.desk import MADE, SETTLED, D, deposit, entry, fill, leg, prime, spot

LEGS = (leg("BTC", "1"), leg("USD", "-60000"))


def test_a_clean_chain_raises_nothing(desk):
    desk.trades(prime("A", fee="12")).batch(
        ["A"],
        leg("BTC", "1", {"X": "1"}),
        leg("USD", "-60012", {"Y": "60012"}),
    )
    desk.rows(entry("L1", "XXBT", 1, 1, refid="X"), entry("L2", "ZUSD", -60012, 0, refid="Y"))
    assert desk.breaks() == []


def test_a_trade_that_we_lack_leaves_the_legs_unproven_and_quiet(desk):
    desk.trades(prime("A")).batch(["A", "B"], leg("BTC", "5"))
    assert desk.breaks() == [("batch_trade_missing", "", None, ["B", "B1"])]


def test_a_count_that_differs_from_the_list(desk):
    assert desk.trades(prime("A")).batch(["A"], *LEGS, count=2).breaks() == [
        ("batch_count", "", None, ["B1"]),
    ]


def test_only_a_confirmed_trade_of_the_batchs_kind_from_before_it_is_unbatched(desk):
    desk.batch(["A"], *LEGS).trades(
        prime("A"),
        prime("LEFT"),
        prime("LATER", time=MADE + 1),
        prime("PENDING", TradeStatus="Pending"),
        prime("GONE"),
        prime("GONE", revised=MADE + 5, TradeStatus="Canceled"),
        prime("SHARE", symbol="AAPLx-USD"),
        prime("SLOW", TradeStatus="Pending"),
        prime("SLOW", revised=MADE + 5),
    )
    assert desk.breaks() == [("trade_unbatched", "", None, ["LEFT"])]


def test_a_trade_in_two_batches(desk):
    desk.trades(prime("A")).batch(["A"], *LEGS).batch(["A"], *LEGS, id="B2", time=2 * MADE)
    assert desk.breaks() == [("trade_batched_twice", "", None, ["A", "B1", "B2"])]


@pytest.mark.parametrize(
    "versions",
    [
        [prime("A", TradeStatus="Pending")],
        [prime("A"), prime("A", amount="61000", revised=MADE + 1)],
        [prime("A"), prime("A", revised=MADE + 1, TradeStatus="Canceled")],
    ],
)
def test_a_batched_trade_that_changed_is_one_break_and_spares_the_legs(desk, versions):
    assert desk.trades(*versions).batch(["A"], *LEGS).breaks() == [
        ("trade_changed", "", None, ["A", "B1"]),
    ]


def test_a_revision_from_before_the_batch_counts(desk):
    assert (
        desk.trades(prime("A", revised=5), prime("A", amount="1")).batch(["A"], *LEGS).breaks()
        == []
    )


def test_wrong_missing_and_extra_legs(desk):
    desk.trades(prime("A")).batch(["A"], leg("USD", "-60000.01"), leg("EUR", "7"))
    assert desk.breaks() == [
        ("leg_mismatch", "BTC", D(-1), ["B1"]),
        ("leg_mismatch", "EUR", D(7), ["B1"]),
        ("leg_mismatch", "USD", D("-0.01"), ["B1"]),
    ]


@pytest.mark.parametrize(("amount", "count"), [("-60000.00005", 0), ("-60000.000051", 1)])
def test_a_leg_gets_half_a_unit(desk, amount, count):
    assert (
        len(desk.trades(prime("A")).batch(["A"], leg("BTC", "1"), leg("USD", amount)).breaks())
        == count
    )


def test_a_check_needs_both_its_sides(desk):
    desk.batch(["A"], leg("USD", "-5", {"X": "5"})).batch([], leg("USD", "-5"), id="B2")
    assert desk.breaks() == []


def test_transfers_that_fall_short_of_their_leg(desk):
    desk.batch(["A"], leg("USD", "-100", {"X": "60", "Y": "39"}))
    assert desk.breaks() == [("transfer_mismatch", "USD", D(1), ["B1", "X", "Y"])]


def test_transfers_against_the_ledger(desk):
    desk.batch(["A"], leg("USD", "-100", {"X": "100"}), leg("BTC", "2", {"Y": "2"}))
    desk.rows(
        entry("L1", "ZUSD", -101, refid="X"),
        entry("L2", "ZEUR", 9),
        entry("L3", "ZEUR", 8, subtype="spotfromfutures"),
    )
    assert desk.breaks() == [
        ("ledger_mismatch", "USD", D(-1), ["X", "L1", "B1"]),
        ("ledger_missing", "BTC", D(-2), ["Y", "B1"]),
        ("ledger_unexplained", "EUR", D(9), ["L2", "RL2"]),
    ]


@pytest.mark.parametrize(
    ("signed", "transfers"),
    [("-100", {"X": "100"}), ("100", {"X": "100"}), ("-100", {})],
    ids=["out", "in", "weak"],
)
def test_a_fee_on_a_legs_entry_is_money_that_the_leg_does_not_explain(desk, signed, transfers):
    one = (
        desk.batch(["A"], leg("USD", signed, transfers))
        .rows(entry("L1", "USD", signed, refid="X", fee=25))
        .only()
    )
    assert (one.kind, one.difference, one.cause_code, "L1" in one.refs) == (
        "ledger_mismatch",
        -25,
        "transfer_fee",
        True,
    )


def test_a_fee_that_is_refunded_raises_nothing(desk):
    desk.batch(["A"], leg("USD", "-100", {"X": "100"}))
    desk.rows(entry("L1", "USD", -100, refid="X", fee=1), entry("L2", "USD", 0, refid="X", fee=-1))
    assert desk.breaks() == []


def test_a_fee_does_not_make_up_for_a_short_amount(desk):
    one = (
        desk.batch(["A"], leg("USD", "-100", {"X": "100"}))
        .rows(entry("L1", "USD", -99, refid="X", fee=1))
        .only()
    )
    assert (one.kind, one.difference, one.cause_code) == ("ledger_mismatch", 1, "includes_fee")


def test_a_leg_without_transfers_explains_one_entry_weakly(desk):
    desk.batch(["A"], leg("USD", "-100", {}))
    desk.rows(entry("L1", "ZUSD", -100), entry("L2", "ZUSD", -100, time=SETTLED + 60))
    assert desk.breaks() == [("ledger_unexplained", "USD", D(-100), ["L2", "RL2"])]
    assert list(EntryLink.objects.values_list("entry__entry_id", "weak")) == [("L1", True)]


def test_a_weak_match_takes_no_entry_from_before_the_batch_or_of_another_transfer(desk):
    desk.batch(["A"], leg("USD", "-100", {})).batch(
        ["B"],
        leg("USD", "-100", {"X": "100"}),
        id="B2",
    )
    desk.rows(entry("L0", "ZUSD", -100, time=0), entry("L1", "ZUSD", -100, refid="X"))
    assert desk.breaks() == [
        ("ledger_missing", "USD", D(100), ["B1"]),
        ("ledger_unexplained", "USD", D(-100), ["L0", "RL0"]),
    ]


def test_spot_trades_against_the_ledger(desk):
    desk.rows(spot("T1", vol=1, cost=100), spot("T2", vol=2, cost=300))
    desk.rows(fill("L1", "XXBT", 1), fill("L2", "ZUSD", -103), fill("L3", "XETH", 4, refid="T9"))
    assert desk.breaks() == [
        ("ledger_mismatch", "USD", D(-3), ["T1", "L1", "L2"]),
        ("ledger_missing", "", None, ["T2"]),
        ("ledger_unexplained", "ETH", D(4), ["L3", "T9"]),
    ]


def test_the_balance_chain_has_no_tolerance_and_is_per_wallet(desk):
    desk.rows(
        deposit("L1", "XETH", 1, 51, time=1),
        deposit("L2", "XETH", 1, 1, time=2, wallet="earn / flexible"),
        deposit("L3", "XETH", 2, "52.500000000000000001", fee="0.5", time=3),
    )
    assert desk.breaks() == [("ledger_gap", "ETH", D("1e-18"), ["L3"])]


def test_a_balance_that_differs_from_the_ledgers_last(desk):
    desk.rows(deposit("L1", "ZUSD", 10, 10), deposit("L2", "XXBT", 1, 1))
    desk.reply(
        {
            "ZUSD": {"balance": "12.5", "hold_trade": "0"},
            "XXBT": {"balance": "1.00", "hold_trade": "0.5"},
        },
    )
    assert desk.breaks() == [("balance_mismatch", "USD", D("2.5"), [])]


def test_an_id_that_returns_with_other_figures_but_not_with_another_spelling(desk):
    desk.rows(deposit("L1", "ZUSD", 10), deposit("L2", "XXBT", 1))
    desk.rows(deposit("L1", "USD", 11), deposit("L2", "BTC", "1.000"))
    assert desk.breaks() == [("record_conflict", "USD", D(1), ["L1"])]
    assert desk.account.ledger_entries.get(entry_id="L1").amount == 10


def test_twenty_digits_and_eighteen_decimals_stay_exact(desk):
    size = "12345678901234567890.123456789012345678"
    desk.assets(PEPE=18).trades(
        prime("A", quantity=size, amount="5", symbol="PEPE-USD", Price="0.1"),
    )
    desk.batch(["A"], leg("PEPE", size[:-1] + "9"), leg("USD", "-5"))
    assert desk.breaks() == [("leg_mismatch", "PEPE", D("1e-18"), ["B1"])]
