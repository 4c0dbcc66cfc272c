import json
from decimal import Decimal

import pytest

ENTRY = {
    "refid": "R1",
    "time": 1773523800.25,
    "type": "deposit",
    "asset": "ZEUR",
    "amount": "5.5",
    "fee": "0",
}
SPOT = {
    "ordertxid": "O1",
    "pair": "XBTUSD",
    "time": 1773523800,
    "type": "buy",
    "price": 5,
    "cost": 5,
    "fee": 0,
    "vol": 1,
}
ATTRIBUTES = {
    "status": "unsettled",
    "confirmed": True,
    "created_at": 1773523800000,
    "trade_count": 0,
}
BATCH = {"id": "B_1", "attributes": ATTRIBUTES | {"asset_kind": "currency"}, "legs": []}
BOOK = {
    "time": "2026-03-14",
    "symbol": "BTC/USD",
    "side": "buy",
    "type": "limit",
    "quantity": 1.234,
    "price": "10",
}
HELLO = {"type": "hello", "ts": "2026-03-14T09:00:00Z", "session_id": "S1"}


def message(trade_id):
    trade = {
        "TradeID": trade_id,
        "Symbol": "BTC-USD",
        "Side": "Buy",
        "Quantity": "0.5",
        "Amount": "5",
    }
    times = dict.fromkeys(("Timestamp", "TransactTime"), "2026-03-14T09:30:00Z")
    return {"reqid": 1, "type": "Trade", "data": [trade | times | {"TradeStatus": "Confirmed"}]}


def lines(*values):
    return "".join(json.dumps(value) + "\n" for value in values)


@pytest.mark.parametrize("indent", [None, 1])
def test_a_reply_in_a_doubtful_code_page_needs_its_encoding(files, indent):
    saved = json.dumps(
        {"L1": ENTRY | {"refid": "Сделка"}},
        ensure_ascii=False,
        indent=indent,
    ).encode("cp1251")
    assert str(files.refusal(saved)).startswith(
        f"upload, line {3 if indent else 1}: is in an unknown encoding",
    )
    assert files.rows(saved, encoding="cp1251")[0].refid == "Сделка"


@pytest.mark.parametrize("enveloped", [True, False])
@pytest.mark.parametrize(
    ("result", "kind", "count"),
    [
        ({"ledger": {"L1": ENTRY, "L2": ENTRY}, "count": 2}, "ledger", 2),
        ({"L1": ENTRY}, "ledger", 1),
        ({"ledger": {}}, "ledger", 0),
        ({"trades": {"T1": SPOT}}, "spot_trades", 1),
        ({"trades": [], "count": 0}, "spot_trades", 0),
        ({"ZEUR": {"altname": "EUR", "decimals": 4}}, "assets", 1),
        ({"XBTUSD": {"altname": "XBTUSD", "base": "XXBT", "quote": "ZUSD"}}, "pairs", 1),
        ({"ZEUR": {"balance": "5", "hold_trade": "0"}}, "balances", 1),
        ({"batch": BATCH}, "batches", 1),
        ({"data": [BATCH, BATCH], "pagination": {}}, "batches", 2),
        ({"data": [], "pagination": {}}, "batches", 0),
        ({"transfer": {"id": "7", "attributes": {}}}, "batches", 0),
    ],
)
def test_a_reply_is_known_by_its_content(files, result, kind, count, enveloped):
    document = files.document(
        json.dumps({"error": [], "result": result} if enveloped else result, indent=2),
    )
    assert (document.kind, len(document.rows)) == (kind, count)


def test_json_numbers_are_exact(files):
    content = json.dumps({"L1": ENTRY}).replace('"5.5"', "12345678901234567890.123456789012345678")
    assert files.rows(content)[0].amount == Decimal("12345678901234567890.123456789012345678")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_other_messages_may_come_between_trades(files, encoding):
    content = lines(HELLO, message("T1"), {"type": "Balance", "data": [{}]}, message("T2"), HELLO)
    document = files.document(content.replace("\n", "\r\n\r\n").encode(encoding))
    assert ([trade.trade_id for trade in document.rows], document.skipped) == (["T1", "T2"], 3)


@pytest.mark.parametrize("layout", ["{0}\n{1}", "[{0},{1}]"])
def test_messages_may_be_laid_out_over_lines(files, layout):
    content = layout.format(*(json.dumps(message(name), indent=2) for name in ("T1", "T2")))
    assert [trade.trade_id for trade in files.rows(content)] == ["T1", "T2"]


def test_pages_of_one_kind_make_one_document(files):
    documents = files.documents(
        lines({"ledger": {"L1": ENTRY}}, {"ledger": {"L2": ENTRY}}, {"batch": BATCH}),
    )
    assert [(document.kind, len(document.rows)) for document in documents] == [
        ("ledger", 2),
        ("batches", 1),
    ]


@pytest.mark.parametrize(
    "content",
    [
        lines(BOOK, BOOK),
        lines([BOOK, BOOK]),
        json.dumps({"day": 1, "trades": [BOOK, BOOK]}, indent=1),
    ],
    ids=["lines", "list", "wrapped"],
)
def test_books_as_json(files, content):
    assert [(book.line, book.quantity) for book in files.rows(content)] == [
        (n, Decimal("1.234")) for n in (1, 2)
    ]


@pytest.mark.parametrize("content", ["[]", '{"rows": []}'])
def test_empty_books(files, content):
    document = files.document(content)
    assert (document.kind, document.rows) == ("books", [])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"error": ["EAPI:Invalid key"]}', "error reply from Kraken: EAPI:Invalid key"),
        ('{"error": [], "result": {"status": "online"}}', "is not a Prime message or a reply of"),
        (lines(message("T1"), message("T2"))[:-20], "line 2: is not valid JSON"),
        (lines(message("T1"))[:30] + "\n" + lines(message("T2")), "line 1: is not valid JSON"),
        (lines(message("T1"), message("")), "line 2: Prime trade: TradeID is empty"),
        (lines(message("T1"), BOOK), "line 2: is not a Prime message"),
        (lines(HELLO), "none of the Trade stream"),
        (lines({"L1": ENTRY, "L2": ENTRY}).replace("L2", "L1"), 'the key "L1" appears twice'),
        (lines({"L\ud800": ENTRY}), "a character out of range"),
        ('{\n"ledger": {\n,', "line 3: is not valid JSON"),
        ("[" * 100_000, "nested too deeply"),
        ("// saved\n" + lines(message("T1")), "other text before its JSON"),
        (json.dumps([BOOK, BOOK | {"side": "x"}], indent=1), "row 2: side"),
    ],
    ids=range(13),
)
def test_bad_json_is_refused_with_its_cause(files, content, message):
    assert message in str(files.refusal(content))
