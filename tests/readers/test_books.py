import json
from datetime import UTC, datetime
from decimal import Decimal

import msgspec
import pytest

from settlement.imports.readers import BookRow, ReadOptions

HEADER = "ref,time,symbol,side,quantity,price,amount,fee,fee_asset\n"
RECORD = {
    "time": "2026-03-14T09:30:00Z",
    "symbol": "BTC/USD",
    "side": "buy",
    "quantity": "1.500",
    "price": 64000,
}


def row(
    ref="B1",
    symbol="BTC/USD",
    side="buy",
    quantity="2",
    price="10",
    amount="20",
    fee="",
    fee_asset="",
):
    return (
        f"{ref},2026-03-14 09:30:00,{symbol},{side},{quantity},{price},{amount},{fee},{fee_asset}\n"
    )


def test_usual_headers_are_understood(files):
    document = files.document(
        "Ticket;Exec ID;Trade Date;Trade Time;Instrument;B/S;Qty;Px;Commission;Fee Ccy;Desk\n"
        "b-7;T9;14.07.2026;11:30;eth/eur;S;1.200,5;2,5;(0,25);eur;A\n",
        time_zone="Europe/Berlin",
    )
    assert document.rows == [
        BookRow(
            line=2,
            ref="b-7",
            trade_id="T9",
            order_id="",
            time=datetime(2026, 7, 14, 9, 30, tzinfo=UTC),
            symbol="ETH/EUR",
            side="sell",
            quantity=Decimal("1200.5"),
            price=Decimal("2.5"),
            amount=None,
            fee=Decimal("-0.25"),
            fee_asset="EUR",
        ),
    ]
    assert (document.columns["quantity"], document.ignored_columns) == ("Qty", ["Desk"])


def test_unknown_headers_are_offered_for_mapping(files):
    content = "Blotter\nWann,symbol,side,Menge,price,fee\n2026-03-14,BTC/USD,buy,2,10,1\n"
    refusal = files.refusal(content)
    assert refusal.headers == ["Wann", "symbol", "side", "Menge", "price", "fee"]
    assert "line 2" in str(refusal)
    assert "time or date, quantity; name columns with --column HEADER=NAME" in str(refusal)
    (book,) = files.rows(content, columns={"wann": "time", "Menge": "quantity", "fee": "ignore"})
    assert (book.quantity, book.fee, book.time_is_date) == (2, None, True)


def test_rival_columns_need_a_choice(files):
    content = "time,symbol,side,qty,Filled Qty,price\n2026-03-14,BTC/USD,buy,5,2,10\n"
    assert '"qty" and "Filled Qty" could both be quantity' in str(files.refusal(content))
    assert files.rows(content, columns={"Filled Qty": "quantity"})[0].quantity == 2


def test_a_header_that_says_utc_outranks_the_time_zone(files):
    (book,) = files.rows(HEADER.replace("time", "Time (UTC)") + row(), time_zone="Asia/Tokyo")
    assert book.time == datetime(2026, 3, 14, 9, 30, tzinfo=UTC)


def test_aliases_apply_once(files):
    content = (
        HEADER
        + row(symbol="lunc/usd", fee_asset="LUNC")
        + row(symbol="LUNA-USD")
        + row(symbol="Bitcoin")
    )
    books = files.rows(content, aliases={"LUNC": "LUNA", "LUNA": "LUNA2", "bitcoin": "BTC/USD"})
    assert [book.symbol for book in books] == ["LUNA/USD", "LUNA2-USD", "BTC/USD"]
    assert books[0].fee_asset == "LUNA"


@pytest.mark.parametrize(("buy", "sell"), [("-20", "20"), ("20", "-20")])
def test_usual_signs_give_magnitudes(files, buy, sell):
    books = files.rows(HEADER + row(amount=buy) + row(side="sell", quantity="-2", amount=sell))
    assert [(book.quantity, book.amount) for book in books] == [(2, 20), (2, 20)]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (row(quantity="-2"), "quantity -2 is negative on a buy"),
        (row(quantity="0"), "quantity is zero"),
        (row(price="-10"), 'price "-10" is negative'),
        (row(price="", amount=""), "price and amount are both empty"),
        (row(side="short"), 'side "short" is neither buy nor sell'),
        (row(ref="#REF!"), "is a spreadsheet error"),
        (
            row(amount="-20") + row(side="sell", amount="-20"),
            "line 3: amount -20 is negative on a sell",
        ),
        (row(ref="Total Return 1", quantity="x"), 'quantity "x" is not a number'),
    ],
)
def test_a_contradiction_is_refused(files, rows, message):
    assert message in str(files.refusal(HEADER + rows))


def test_a_total_row_is_skipped_and_counted(files):
    document = files.document(HEADER + row() + "Grand total,,,,2,,20,,\n")
    assert (len(document.rows), document.skipped) == (1, 1)


def test_a_code_page_is_asked_for_only_where_it_changes_what_is_kept(files):
    assert files.rows((HEADER + row(ref="Müller")).encode("cp1252"))[0].ref == "Müller"
    russian = HEADER + row(ref="Сделка")
    assert "--encoding" in str(files.refusal(russian.encode("cp1251")))
    for encoding in ("cp1251", "utf-8", "utf-16"):
        assert files.rows(russian.encode(encoding), encoding="cp1251")[0].ref == "Сделка"


def test_records_may_differ_in_their_keys(files):
    records = json.dumps([RECORD, RECORD | {"ref": 7, "fee": 0.3, "amount": 1000, "tags": ["a"]}])
    first, second = files.rows(records.replace("1000", "1E+3"))
    assert (first.line, first.ref, first.quantity, first.fee) == (1, "", Decimal("1.5"), None)
    assert (second.line, second.ref, second.amount, second.fee) == (2, "7", 1000, Decimal("0.3"))


def test_a_remembered_decimal_comma_does_not_regroup_json(files):
    (book,) = files.rows(json.dumps([RECORD]), decimal_mark=",")
    assert book.quantity == Decimal("1.5")


@pytest.mark.parametrize(
    "bad",
    [5, RECORD | {"ref": {}}, RECORD | {"price": True}, RECORD | {"ref": "a\0"}],
)
def test_a_bad_record_is_refused_by_its_place(files, bad):
    assert str(files.refusal(json.dumps([RECORD, bad]))).startswith("upload, row 2: ")


def test_options_survive_json():
    options = ReadOptions(
        columns={"Wann": "time"},
        date_order="dmy",
        encoding="cp1250",
        aliases={"LUNC": "LUNA"},
    )
    assert msgspec.json.decode(msgspec.json.encode(options), type=ReadOptions) == options


@pytest.mark.parametrize(
    ("options", "flag"),
    [
        ({"columns": {"a": "colour"}}, "--column"),
        ({"aliases": {"LUNC": ""}}, "--alias"),
        ({"time_zone": "Europe"}, "--time-zone"),
        ({"time_zone": "../x"}, "--time-zone"),
        ({"date_order": "ymd"}, "--date-order"),
        ({"decimal_mark": ";"}, "--decimal-mark"),
        ({"encoding": "base64"}, "--encoding"),
    ],
)
def test_a_wrong_option_names_its_flag(options, flag):
    with pytest.raises(ValueError, match=flag):
        ReadOptions(**options)
