"""However a file is damaged, it is read or refused, and what is read can be stored."""

import io
import json
import random
import re
import zipfile

import msgspec
import pytest

from settlement.imports.readers import FileRefused

BOOKS = (
    "ref;date;time;symbol;side;qty;price;fee\n"
    "B1;03/04/2026;9:30"
    " PM;BTC/USD;buy;1.234;(0,0);1E-3\nB2;13/04/26;10:00:00+01:00;ETH/USD;S;-2;2 000,5;\n"
)
LEDGER = (
    "txid,refid,time,type,asset,x,amount,fee,balance\n"
    + 'L1,"R1",2026-03-14 09:30:00,trade,XXBT,y,1.50,0,1.50\n' * 3
)
ENTRY = {
    "refid": "R1",
    "time": 1773523800.25,
    "type": "deposit",
    "asset": "ZEUR",
    "amount": "5.5",
    "fee": 0,
    "x": [1],
}
TRADE = {
    "TradeID": "T1",
    "Symbol": "A-B",
    "Side": "Buy",
    "Quantity": 1,
    "Amount": 5,
    "TradeStatus": "Confirmed",
}
TIMES = dict.fromkeys(("Timestamp", "TransactTime"), "2026-03-14T09:30:00Z")
SAMPLES = {
    "books": BOOKS,
    "ledger": LEDGER,
    "reply": json.dumps({"error": [], "result": {"ledger": {"L1": ENTRY}}}, indent=1),
    "stream": (json.dumps({"type": "Trade", "data": [TRADE | TIMES]}) + "\n") * 2,
    "rows": json.dumps(
        {
            "rows": [
                {"ref": "a", "time": 1773523800, "symbol": "A", "side": "b", "qty": 1.5, "px": 2},
            ],
        },
    ),
}
SPLINTERS = [
    *(bytes([byte]) for byte in b"\0\n\r\t \"',;.-+()[]{}:/E09\xff\x81"),
    b"null",
    b"NaN",
    b"e999999999",
    b"9" * 30,
    b"9" * 5000,
    b"\\u0000",
    b"\\ud800",
    "²\u0663".encode(),
    b"[]",
    b"{}",
]
ROUNDS = 300


def damaged(content, dice):
    content = bytearray(content)
    for _ in range(dice.randint(1, 3)):
        start = dice.randrange(len(content) + 1)
        content[start : start + dice.choice([0, 0, 1, 1, 4, 12, 999])] = dice.choice(
            [b"", *SPLINTERS],
        )
    return bytes(content)


def is_refused(files, content):
    try:
        documents = files.documents(content, time_zone="Europe/London")
    except FileRefused as refusal:
        assert len(str(refusal).splitlines()) == len(refusal.problems) > 0
        return True
    stored = msgspec.json.encode([document.rows for document in documents])
    assert b"\\u0000" not in stored.replace(b"\\\\", b"")
    return False


@pytest.mark.parametrize("sample", SAMPLES)
def test_damaged_text(files, sample):
    dice, content = random.Random(sample), SAMPLES[sample].encode()
    assert {is_refused(files, damaged(content, dice)) for _ in range(ROUNDS)} == {True, False}


def test_damaged_archives(files):
    dice, content = random.Random(1), files.zip({"a": BOOKS, "b": LEDGER})
    assert {is_refused(files, damaged(content, dice)) for _ in range(ROUNDS)} == {True, False}


def test_damaged_workbooks(files):
    rows = [["time", "symbol", "side", "qty", "price"], [46095.5, "BTC/USD", "buy", 1.5, 2]]
    with zipfile.ZipFile(io.BytesIO(files.workbook(S=rows))) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    dice = random.Random(2)
    names = dice.choices(
        [name for name in parts if re.search("sheet|workbook|style|Strings", name)],
        k=ROUNDS,
    )
    assert {
        is_refused(files, files.zip(parts | {name: damaged(parts[name], dice)})) for name in names
    } == {True, False}
