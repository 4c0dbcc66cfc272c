"""Ways in which Kraken's history has tripped other tools."""

import pytest

from settlement.imports.readers import ReadOptions
from settlement.reconcile.files import reconcile_files
from tests.reconcile.desk import D, booked, deposit, entry, fill, prime, spot


def result(desk, **options):
    return reconcile_files(desk.paths, ReadOptions(**options))


@pytest.mark.parametrize(("credited", "count"), [("700.1234", 0), ("700.1235", 0), ("700.1236", 1)])
def test_volume_is_rounded_to_the_assets_decimals(desk, credited, count):
    desk.assets(PENGU=4, USD=4).rows(spot(pair="PENGU/USD", vol="700.12345", cost=10))
    assert len(desk.rows(fill("L1", "PENGU", credited), fill("L2", "ZUSD", -10)).breaks()) == count


def test_cost_excludes_the_fee_and_both_are_rounded(desk):
    desk.rows(spot(side="sell", vol=1, cost="50.12346", fee="0.13032"))
    desk.rows(fill("L1", "XXBT", -1, 0), fill("L2", "ZUSD", "50.1235", "49.9932", fee="0.1303"))
    assert desk.breaks() == []
    assert result(desk).net["USD"] == D("49.9932")


@pytest.mark.parametrize(
    ("base_fee", "quote_fee", "credits"),
    [(0, "0.2", 0), ("0.002", 0, 0), ("0.001", "0.1", 0), (0, 0, 20), (0, 0, 0)],
)
def test_the_ledger_alone_says_what_the_fee_was_paid_in(desk, base_fee, quote_fee, credits):
    desk.rows(spot(vol=1, cost=100, fee="0.2"))
    desk.rows(
        fill("L1", "XXBT", 1, fee=base_fee),
        fill("L2", "ZUSD", -100, fee=quote_fee),
        fill("L3", "KFEE", 0, fee=credits),
    )
    assert desk.breaks() == []
    assert result(desk).net == {
        "BTC": 1 - D(base_fee),
        "USD": -100 - D(quote_fee),
        "KFEE": -credits,
    }


def test_a_failed_withdrawal_and_its_reversal_net_to_nothing(desk):
    desk.rows(
        entry("L1", "XETH", -3, "6.99", fee="0.01", type="withdrawal", refid="W", time=1),
        entry("L2", "XETH", 3, 10, fee="-0.01", type="withdrawal", refid="W", time=2),
    )
    assert (desk.breaks(), result(desk).net) == ([], {"ETH": 0})


def test_pending_rows_without_an_id_are_skipped_and_counted(desk):
    desk.rows(
        deposit("", "ZUSD", 5, refid="A"),
        deposit("", "ZUSD", 7, refid="B"),
        deposit("L1", "ZUSD", 5, 5, refid="A"),
        deposit("L2", "ZUSD", 7, 12, refid="B"),
    )
    read = result(desk)
    assert (list(read.breaks), read.net, read.documents[0][0].skipped) == ([], {"USD": 12}, 2)


@pytest.mark.parametrize(
    "rows",
    [
        pytest.param(
            [("ZUSD", -30, "spend", "Q"), ("XETH", 1, "receive", "Q")],
            id="an instant buy",
        ),
        pytest.param(
            [("OLD", -30, "adjustment", "Q1"), ("ZUSD", 1, "adjustment", "Q2")],
            id="a delisting",
        ),
        pytest.param(
            [("ZUSD", 0, "rollover", "Q"), ("ZUSD", 4, "settled", "P")],
            id="margin upkeep",
        ),
    ],
)
def test_entries_that_need_no_trade(desk, rows):
    others = [
        entry(f"M{n}", asset, size, type=type, refid=refid)
        for n, (asset, size, type, refid) in enumerate(rows)
    ]
    desk.rows(spot(vol=1, cost=100)).rows(fill("L1", "XXBT", 1), fill("L2", "ZUSD", -100), *others)
    assert desk.breaks() == []


@pytest.mark.parametrize(("cost", "breaks"), [("0.00004", []), ("0.0002", ["ledger_mismatch"])])
def test_only_a_side_that_rounds_to_zero_may_be_absent(desk, cost, breaks):
    desk.rows(spot(pair="DOGE/USD", vol="0.0003", cost=cost)).rows(fill("L1", "XXDG", "0.0003"))
    assert [one.kind for one in desk.open()] == breaks


def test_a_sale_from_several_wallets_is_summed(desk):
    desk.rows(spot(pair="ETH/USD", side="sell", vol=30, cost=900))
    desk.rows(
        fill("L1", "ETH", -2),
        fill("L2", "ETH", -20, wallet="earn / flexible"),
        fill("L3", "ETH.F", -8),
        fill("L4", "USD", 900),
    )
    assert desk.breaks() == []


def test_a_margin_trade_needs_no_entries(desk):
    desk.rows(spot(vol=1, cost=100, margin=20)).rows(
        entry("L1", "ZUSD", 0, fee=1, type="margin", refid="T1"),
    )
    assert desk.breaks() == []


def test_an_earn_code_keeps_its_suffix_its_raw_spelling_and_its_own_chain(desk):
    desk.rows(deposit("L1", "XXBT", 5, 5, time=1), deposit("L2", "XBT.F", 2, 2, time=2))
    assert desk.breaks() == []
    assert set(desk.account.ledger_entries.values_list("raw_asset", "asset")) == {
        ("XXBT", "BTC"),
        ("XBT.F", "BTC.F"),
    }


def test_an_export_with_new_columns_and_codes_agrees_with_the_api(desk):
    desk.add(
        "txid,refid,time,type,subtype,aclass,subclass,asset,wallet,amount,fee,balance,amountusd\n"
        "L1,R1,2021-04-22 02:09:05,deposit,,currency,crypto,DOGE,spot / main,5,0,5,1.2\n",
    )
    row = {
        "refid": "R1",
        "time": 1619057345.6829,
        "type": "deposit",
        "asset": "XXDG",
        "aclass": "currency",
    }
    desk.reply(
        {"ledger": {"L1": row | {"amount": "5.00", "fee": "0", "balance": "5.00"}}, "count": 1},
    )
    assert (desk.breaks(), result(desk).net) == ([], {"DOGE": 5})


def test_an_unknown_type_is_kept_and_counts_in_the_balance(desk):
    desk.rows(deposit("L1", "DOT", 5, 5, time=1), entry("L2", "DOT", 1, 6, type="novelty", time=2))
    desk.rows(deposit("L3", "DOT", 1, 7, time=3))
    assert (desk.breaks(), result(desk).net) == ([], {"DOT": 7})
    assert desk.account.ledger_entries.get(entry_id="L2").type == "novelty"
    assert result(desk).unknown_types == ["novelty"]


@pytest.mark.parametrize(("paid", "differences"), [(-100, []), (-101, [("USD", -1)])])
def test_a_delisted_pair_takes_its_assets_from_the_ledger(desk, paid, differences):
    desk.rows(spot(pair="GONEUSD", vol=7, cost=100)).rows(
        fill("L1", "GONE", 7),
        fill("L2", "ZUSD", paid),
    )
    assert [(one.asset, one.difference) for one in desk.open()] == differences


def test_the_books_name_for_an_asset_needs_an_explicit_alias(desk):
    desk.trades(prime("A", symbol="LUNA-USD")).rows(booked("K1", "A", symbol="LUNC-USD"))
    assert [one.kind for one in result(desk).breaks] == ["book_mismatch"]
    assert list(result(desk, aliases={"LUNC": "LUNA"}).breaks) == []


@pytest.mark.parametrize(
    ("time", "microsecond"),
    [(1619057345, 0), (1619057345.6829, 682900), ("1619057345.5", 500000)],
)
def test_a_time_may_be_an_integer_a_fraction_or_a_string(desk, time, microsecond):
    row = {
        "refid": "R",
        "time": time,
        "type": "deposit",
        "asset": "DOT",
        "amount": "5",
        "fee": "0",
        "balance": "5",
    }
    held = desk.reply({"ledger": {"L1": row}, "count": 1}).account.ledger_entries.get()
    assert (held.time.second, held.time.microsecond) == (5, microsecond)


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (1, 2, 0)])
def test_entries_of_one_second_follow_their_balances_not_their_ids(desk, order):
    rows = [deposit("LC", "ZUSD", 5, 5), deposit("LA", "ZUSD", 2, 7), deposit("LB", "ZUSD", -4, 3)]
    assert (
        desk.rows(
            *(rows[index] for index in order),
            deposit("LD", "ZUSD", 1, 4, time=9000),
        ).breaks()
        == []
    )


def test_krakens_cost_counts_even_where_it_is_not_price_times_volume(desk):
    desk.rows(spot(vol=3, price="33.3", cost="100.01")).rows(
        fill("L1", "XXBT", 3),
        fill("L2", "ZUSD", "-100.01"),
    )
    assert desk.breaks() == []
