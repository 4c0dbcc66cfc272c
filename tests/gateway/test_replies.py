import json
from contextlib import suppress
from datetime import UTC, datetime
from decimal import Decimal
from functools import partial

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kraken_gateway import replies
from kraken_gateway.replies import (
    Unreadable,
    loads,
    parse_batch,
    parse_ledger,
    parse_prime_trades,
    parse_trades,
)
from tests.gateway.support import batch_row, ledger_row, leg_row, prime_row, spot_row

WIDEST = "99999999999999999999.999999999999999999"
FUNDING = {
    "refid": "F1",
    "asset": "XXBT",
    "amount": "1",
    "fee": "0.1",
    "time": 1796117400,
    "status": "Success",
}
seeded = settings(derandomize=True, deadline=None, database=None)


def entry(**fields):
    return parse_ledger({"L1": ledger_row(**fields)})[0]


def prime(message=None, **fields):
    return parse_prime_trades({"data": [prime_row(**fields)], **(message or {})})[0]


@pytest.mark.parametrize(
    ("file", "parse", "key"),
    [
        ("replies/BalanceEx.json", replies.parse_balances, None),
        ("replies/AssetPairs-2021.json", replies.parse_pairs, None),
        ("replies/TradesHistory.json", parse_trades, "trades"),
        ("ledgers-reply/assets.json", replies.parse_assets, None),
        ("ledgers-reply/ledgers.json", parse_ledger, "ledger"),
        ("ledgers-reply-2014/ledgers.json", parse_ledger, "ledger"),
    ],
)
def test_published_replies_parse_whole(shared, file, parse, key):
    result = loads((shared / "real" / file).read_bytes())["result"]
    records = parse(result)
    assert len(records) == len(result[key] if key else result) > 0
    assert all(getattr(record, "extra", None) is None for record in records)


@pytest.mark.parametrize(
    "written",
    [WIDEST, f'"{WIDEST}"', f'"{WIDEST}000"', "99999999999999999999", "1e-18", "-0.1"],
)
def test_numbers_are_exact_however_written(written):
    assert entry(amount=loads(written.encode())).amount == Decimal(written.strip('"'))


@pytest.mark.parametrize(
    "amount",
    [
        "NaN",
        "Infinity",
        "1e20",
        "1e-19",
        "1_0",
        " 1",
        "\u0661",
        "",
        None,
        True,
        0.1,
        [],
        Decimal("sNaN"),
    ],
)
def test_a_bad_number_names_its_record_and_field(amount):
    with pytest.raises(Unreadable, match=r"^ledger entry L1: amount "):
        entry(amount=amount)


@pytest.mark.parametrize(
    "fields",
    [
        {"time": 0},
        {"time": 1796117400000},
        {"time": 10**19},
        {"asset": ""},
        {"refid": "a\0"},
        {"new": ["\0"]},
    ],
)
def test_other_bad_fields_are_named(fields):
    with pytest.raises(Unreadable, match=next(iter(fields))):
        entry(**fields)


@pytest.mark.parametrize(
    "data",
    [b"", b"NaN", b'"\xff"', b'"\\ud800"', b"1e99999999999999999999", b"[" * 100_000],
    ids=len,
)
def test_what_is_not_json_is_unreadable(data):
    with pytest.raises(Unreadable):
        loads(data)


def test_an_empty_id_is_refused():
    with pytest.raises(Unreadable, match="id is empty"):
        parse_ledger({"ledger": {"": ledger_row()}})


def test_times_keep_their_microseconds():
    assert entry(time=Decimal("1796117400.1234567")).time == datetime(
        2026,
        12,
        1,
        9,
        30,
        0,
        123456,
        UTC,
    )
    assert parse_batch(batch_row()).created_at == datetime(2026, 12, 1, 9, 30, 0, 123000, UTC)
    assert (
        str(prime(TransactTime="2026-12-02T12:00:00+02:00").executed_at)
        == "2026-12-02 10:00:00+00:00"
    )


def test_only_unknown_fields_are_extra():
    assert entry(amount_token="1").extra is None
    assert entry(new={"rate": Decimal("0.10")}).extra == {"new": {"rate": "0.10"}}


def test_available_funds_are_exact_at_full_width():
    fields = {
        "balance": WIDEST,
        "credit": "5",
        "credit_used": "7",
        "hold_trade": "0.000000000000000001",
    }
    assert replies.parse_balances({"ZUSD": fields})[0].available == Decimal(
        "99999999999999999997.999999999999999998",
    )


@pytest.mark.parametrize(
    ("fields", "margin"),
    [({}, False), ({"margin": "4"}, True), ({"misc": "a,closing"}, True)],
)
def test_margin_trades_are_marked(fields, margin):
    assert parse_trades({"T1": spot_row(**fields)})[0].margin is margin


def test_a_trade_sized_in_the_quote_is_turned_round_and_flagged():
    trade = prime(Quantity="330", Currency="EUR", Amount="3", AmountCurrency="SOL")
    assert (trade.quantity, trade.amount, trade.side, trade.quote_sized, trade.extra) == (
        3,
        330,
        "buy",
        True,
        None,
    )


def test_a_unit_outside_the_pair_stays_on_show():
    assert prime(AmountCurrency="USD").extra == {"AmountCurrency": "USD"}


def test_a_removal_is_a_cancellation_dated_by_its_message():
    removal = {"action": "Remove", "ts": "2026-12-03T00:00:00.000000Z"}
    removed, cancelled = prime(removal), prime(removal, TradeStatus="Canceled")
    assert (removed.status, removed.revised_at.day) == ("cancelled", 3)
    assert (cancelled.status, cancelled.revised_at.day) == ("cancelled", 2)


def test_a_fee_without_a_currency_is_given_none():
    trade = prime(Fee="2")
    assert (trade.fee, trade.fee_asset) == (2, "")


def test_a_batch_cannot_list_an_asset_twice_in_any_spelling():
    with pytest.raises(Unreadable, match="batch B_1: legs lists USD twice"):
        parse_batch(batch_row(legs=[leg_row(), leg_row(asset="ZUSD")]))


def test_no_list_of_trades_differs_from_an_empty_one():
    assert parse_batch(batch_row()).trade_ids is None
    assert parse_batch(batch_row(trade_ids=[])).trade_ids == ()


@pytest.mark.parametrize(
    "result",
    [[FUNDING], {"deposits": [FUNDING]}, {"deposit": [FUNDING]}, {"deposit": FUNDING}],
)
def test_funding_is_read_paged_or_not(result):
    assert [(row.refid, row.status) for row in replies.parse_funding("deposit", result)] == [
        ("F1", "success"),
    ]


@seeded
@given(
    st.integers(-(10**38) + 1, 10**38 - 1),
    st.sampled_from(["{:f}", '"{:f}"', "{:e}", '"{:E}"']),
)
def test_any_number_in_range_survives(units, form):
    number = Decimal(f"{units}e-18")
    assert entry(amount=loads(form.format(number).encode())).amount == number


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.decimals() | st.text("a\0 1.-eZ:", max_size=8),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text("a\0", max_size=2), inner, max_size=3)
    ),
    max_leaves=5,
)
TRANSFERS = [{"external_transfer_id": "X", "amount": "5"}]
SAMPLES = {
    "ledger": (parse_ledger, {"ledger": {"L1": ledger_row(new=1)}}),
    "spot": (parse_trades, {"trades": {"T1": spot_row(new=1)}}),
    "prime": (
        parse_prime_trades,
        {"action": "Update", "data": [prime_row(Fee="1", Revision=1, new=1)]},
    ),
    "batch": (
        lambda batch: [parse_batch(batch)],
        batch_row(legs=[leg_row(transfers=TRANSFERS)], trade_ids=["T"]),
    ),
    "funding": (partial(replies.parse_funding, "deposit"), {"deposits": [FUNDING]}),
    "balances": (replies.parse_balances, {"ZUSD": {"balance": "1", "hold_trade": "0"}}),
    "assets": (
        replies.parse_assets,
        {"ZUSD": {"altname": "USD", "aclass": "currency", "decimals": 4}},
    ),
    "pairs": (
        replies.parse_pairs,
        {"AB": {"altname": "AB", "base": "A", "quote": "B", "lot_decimals": 8}},
    ),
}


def each_part_replaced(value, junk):
    yield junk
    if isinstance(value, dict):
        yield from (
            value | {key: other} for key in value for other in each_part_replaced(value[key], junk)
        )
    elif isinstance(value, list):
        yield from ([other] for other in each_part_replaced(value[0], junk))


@seeded
@given(junk=JSON)
def test_junk_anywhere_is_refused_or_safe_to_store(junk):
    for name, (parse, sample) in SAMPLES.items():
        assert parse(sample), name
        for damaged in each_part_replaced(sample, junk):
            with suppress(Unreadable):
                for record in parse(damaged):
                    assert "\\x00" not in repr(record), name
                    json.dumps(getattr(record, "extra", None), allow_nan=False)
