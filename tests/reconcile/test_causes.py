import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from settlement.reconcile.causes import NOTHING_FITS
from settlement.reconcile.selectors import grouped
from tests.reconcile.desk import MADE, SETTLED, Desk, booked, deposit, entry, fill, leg, prime, spot

# They net to -2,018.014 USD.
TRADES = (prime("A", "Buy", "1", "3000.014", "7"), prime("B", "Sell", "0.3", "1000", "11"))


@pytest.mark.parametrize(
    ("usd", "words"),
    [
        (
            "-2000.014",
            (
                "equals the batch's fees: Kraken leaves them out of this leg."
                " See the setting fees_netted"
            ),
        ),
        ("-2011.014", "equals the fee of trade A"),
        ("-1029.014", "equals trade B counted twice"),
        ("-3007.014", "equals trade B left out of the leg"),
        ("-4018.014", "equals trade B with its side reversed"),
        ("-2521.014", "equals trade C, which is not in the batch"),
        ("2018.014", "direction is reversed"),
        ("-201801.4", "off by a factor of 100: too large"),
        ("-2018.01", "is within rounding to 2 decimals. See the setting leg_decimals"),
        ("-2018.02", NOTHING_FITS),
        ("-2018", NOTHING_FITS),
    ],
)
def test_why_a_leg_differs(desk, usd, words):
    desk.trades(*TRADES, prime("C", amount="500", fee="3")).batch(
        ["A", "B"],
        leg("BTC", "0.7"),
        leg("USD", usd),
    )
    assert words in desk.only(kind="leg_mismatch").cause


def test_fees_that_are_netted_against_the_setting(desk):
    desk.set_terms(fees_netted=False).trades(*TRADES).batch(
        ["A", "B"],
        leg("BTC", "0.7"),
        leg("USD", "-2018.014"),
    )
    assert "nets them into this leg" in desk.only().cause


def test_where_several_trades_fit_none_is_blamed(desk):
    desk.trades(prime("A", fee="7"), prime("B", fee="7")).batch(
        ["A", "B"],
        leg("BTC", "2"),
        leg("USD", "-120007"),
    )
    assert desk.only().cause == "Several trades fit, so none is proven: A; B."


def test_a_trade_that_arrives_later_explains_both_legs_as_one_group(desk):
    desk.trades(prime("A")).batch(["A"], leg("BTC", "1.5"), leg("USD", "-91000"))
    assert {one.cause for one in desk.open()} == {NOTHING_FITS}

    desk.trades(prime("C", quantity="0.5", amount="31000", time=MADE + 1)).run()

    [group] = grouped(desk.account.breaks.all())
    assert (group.title, group.size) == ("Legs that differ by trade C", 2)


def test_a_second_entry_for_a_leg_may_be_a_double_payment_and_is_never_small(desk):
    desk.batch(["A"], leg("USD", "-5", {"X": "5"})).rows(
        entry("L1", "USD", -5, refid="X"),
        entry("L2", "USD", -5),
    )
    one = desk.only()
    assert (one.cause, one.severity) == (
        "It repeats the USD leg of batch B1: it may have been paid twice.",
        "high",
    )


@pytest.mark.parametrize("fee", [0, "0.1"])
def test_a_double_payment_under_one_reference_or_listed_by_kraken(desk, fee):
    desk.batch(["A"], leg("USD", "-5", {"X": "5"}), leg("EUR", "-6", {"Y": "6", "Z": "6"}))
    desk.rows(
        entry("L1", "USD", -5, refid="X"),
        entry("L2", "USD", -5, refid="X", fee=fee),
        entry("L3", "EUR", -6, refid="Y"),
        entry("L4", "EUR", -6, refid="Z"),
    )
    assert [(one.kind, one.cause_code) for one in desk.open()] == [
        ("ledger_mismatch", "paid_twice"),
        ("transfer_mismatch", "paid_twice"),
    ]


def test_an_entry_under_another_reference_is_no_double_payment_until_it_repeats(desk):
    desk.batch(["A"], leg("USD", "-5", {"X": "5"})).rows(entry("L1", "USD", -5))
    missing, unexplained = desk.open()
    assert (
        "matches the entry that transfer X lacks. See the setting transfer_id_is_refid"
        in unexplained.cause
    )
    assert missing.group == unexplained.group

    desk.rows(entry("L2", "USD", -5, refid="X", time=SETTLED + 9000))
    assert desk.only().cause_code == "paid_twice"


def test_two_entries_for_one_lacking_transfer_are_a_double_payment(desk):
    desk.batch(["A"], leg("USD", "-5", {"X": "5"})).rows(
        entry("L1", "USD", -5),
        entry("L2", "USD", -5),
    )
    assert [one.cause_code for one in desk.open()] == ["several", "paid_twice", "paid_twice"]


def test_an_entry_lost_from_the_file_ties_the_gap_to_the_transfer(desk):
    desk.batch(["A"], leg("USD", "-5", {"X": "5"}))
    gap, missing = desk.rows(
        deposit("L1", "USD", 9, 9, time=0),
        deposit("L3", "USD", 1, 5, time=9000),
    ).open()
    assert (gap.cause, gap.group) == ("It equals the entry that X lacks.", missing.group)


def test_a_gap_and_a_transfer_that_match_entries_in_another_wallet(desk):
    desk.batch(["A"]).rows(
        deposit("L1", "ETH", 9, 9, time=0),
        deposit("L2", "ETH", 4, 4, time=5, wallet="earn / flexible"),
        deposit("L3", "ETH", 1, 14, time=9),
        entry("L4", "DOT", -2),
        deposit("L5", "DOT.F", 2),
    )
    assert [one.cause for one in desk.open()] == [
        "It matches an entry in another wallet: L2 (ETH in earn / flexible).",
        "It matches an entry in another wallet: L5 (DOT.F in spot / main).",
    ]


@pytest.mark.parametrize(
    ("balance", "code"),
    [("14", "entry_fee"), ("9", "unmoved"), ("3.5", "reversed"), ("13.6", "")],
)
def test_why_a_balance_moves_wrongly(desk, balance, code):
    desk.rows(deposit("L1", "ETH", 9, 9, time=0), deposit("L2", "ETH", 5, balance, fee="0.5"))
    assert desk.only().cause_code == code


@pytest.mark.parametrize(
    ("paid", "code"),
    [("-100.26", "includes_fee"), ("100", "reversed"), ("-1", "factor")],
)
def test_why_the_ledger_differs_from_a_trade(desk, paid, code):
    desk.rows(spot(vol=1, cost=100, fee="0.26")).rows(fill("L1", "BTC", 1), fill("L2", "USD", paid))
    assert desk.only().cause_code == code


def test_a_ledger_file_that_ends_early_is_one_group(desk):
    desk.rows(*(spot(f"T{day}", vol=1, cost=9, time=day * 86400) for day in (1, 2, 3)))
    desk.rows(deposit("L1", "USD", 9, time=0)).run()
    [group] = grouped(desk.account.breaks.all())
    assert (group.title, group.size) == ("Records from after the ledger that we hold", 3)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ({"side": "sell"}, "The side is reversed in the books."),
        ({"amount": "6000000"}, "The books' amount is off by a factor of 100."),
        ({"amount": "60012"}, "The books' amount includes the fee."),
        ({"amount": "60012", "fee": "0"}, "The books' amount includes the fee."),
        ({"fee": "0"}, "The difference equals the fee of A, which the books leave out."),
        ({"quantity": "1.23"}, "The books' quantity is within rounding to 2 decimals."),
        ({"side": "sell", "amount": "60001"}, NOTHING_FITS),
        ({"amount": "60012", "fee": "5"}, NOTHING_FITS),
    ],
)
def test_why_the_books_differ(desk, row, cause):
    desk.trades(prime("A", quantity="1.234", fee="12")).rows(
        booked("K1", "A", **{"quantity": "1.234", **row}),
    )
    assert desk.only().cause == cause


def test_books_in_the_wrong_time_zone_are_one_group(desk):
    desk.trades(prime("A", time=0), prime("B", quantity="2", time=500))
    desk.rows(booked("K1", time=7200), booked("K2", quantity="2", time=7703)).run()
    [group] = grouped(desk.account.breaks.all())
    assert (group.title, group.size) == ("Books whose time is off by +2 hours", 4)


def test_a_row_with_a_price_alone_finds_its_trade_though_kraken_rounds_the_amount(desk):
    desk.trades(prime("A", quantity="0.333", amount="333.03", Price="1000.1"))
    desk.rows(booked("K1", quantity="0.333", amount="", time=3600) | {"price": "1000.1"})
    assert [one.cause_code for one in desk.open()] == ["time_zone"] * 2


def test_a_missing_day_is_one_group_and_claims_no_cause(desk):
    desk.trades(prime("A"), *(prime(f"B{n}", time=86400 + n) for n in range(3))).rows(
        booked("K1", "A"),
    )
    assert {(one.group_title, one.cause) for one in desk.open()} == {
        ("Missing in books, 2026-11-03", NOTHING_FITS),
    }


def test_queries_do_not_grow_with_the_number_of_breaks(db, tmp_path):
    def queries(count):
        desk = (
            Desk(tmp_path)
            .batch(["A"])
            .rows(*(spot(f"T{n}", vol=1, cost=n + 1) for n in range(count)))
        )
        desk.rows(*(entry(f"L{n}", "USD", 1, n * 3, time=n) for n in range(count)))
        with CaptureQueriesContext(connection) as captured:
            assert desk.run().opened == 3 * count - 1
        return len(captured)

    assert queries(300) == queries(50)
