from datetime import UTC, datetime
from decimal import Decimal

import pytest

from kraken_gateway.records import LedgerEntry, Trade

HEADER = "txid,refid,time,type,subtype,aclass,asset,amount,fee,balance\n"
ROW = "La1,Rb1,2026-03-14 09:30:00,withdrawal,,currency,ZEUR,-1250.5000,0.0900,8749.4100\n"
LEDGER = HEADER + ROW
ENTRY = LedgerEntry(
    entry_id="La1",
    refid="Rb1",
    time=datetime(2026, 3, 14, 9, 30, tzinfo=UTC),
    type="withdrawal",
    subtype="",
    aclass="currency",
    asset="ZEUR",
    amount=Decimal("-1250.5"),
    fee=Decimal("0.09"),
    balance=Decimal("8749.41"),
)
TRADES = (
    "txid,ordertxid,pair,aclass,subclass,time,type,ordertype,price,cost,fee,vol,margin,misc,ledgers,posttxid,costusd\n"
    "T1,O1,AAPLx/USD,forex,,2026-03-14"
    ' 09:30:00.1234,sell,limit,200.10,400.20,0.64,2.0,{},{},"L1,L2",,400.2\n'
)
FORMS = {
    "clean": LEDGER,
    "bom": LEDGER.encode("utf-8-sig"),
    "utf-16": LEDGER.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": LEDGER.encode("utf-16-be"),
    "utf-32": LEDGER.encode("utf-32"),
    "code page": ("Relevé £\n" + LEDGER.replace("-1250", "-1\xa0250")).encode("cp1252"),
    "crlf": LEDGER.replace("\n", "\r\n"),
    "cr": LEDGER.replace("\n", "\r"),
    "no last line break": LEDGER.rstrip(),
    "decimal commas": LEDGER.replace(",", ";").replace(".", ","),
    "pipes": LEDGER.replace(",", "|"),
    "declared separator": "sep=~\n" + LEDGER.replace(",", "~"),
    "spaces": LEDGER.replace(",", " , "),
    "letter case": HEADER.upper() + ROW.replace("withdrawal", "WITHDRAWAL").replace("ZEUR", "zeur"),
    "titles": "Ledger, March\n\n,,,\n"
    + HEADER
    + "\n,,,,,,,,,\n"
    + ROW
    + "\nGenerated on 15 March\n",
    "repeated header": HEADER + "\ufeff" + LEDGER,
    "total": LEDGER + "Total,,,,,,,-1250.5,0.09,\n",
    "empty column in the rows": HEADER + ROW.replace("\n", ",\n"),
    "empty column in the header": HEADER.replace("\n", ",\n") + ROW,
    "text formulas": HEADER + ",".join(f'="{cell}"' for cell in ROW.strip().split(",")),
    "newest layout": (
        "txid,refid,time,type,subtype,aclass,subclass,asset,wallet,amount,fee,balance,amountusd,feeusd,balanceusd\n"
        "La1,Rb1,2026-03-14"
        " 09:30:00,withdrawal,,currency,fiat,ZEUR,Spot/Main,-1250.5,0.09,8749.41,-1,0,1\n"
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_files_entry(files, form):
    document = files.document(FORMS[form])
    assert (document.kind, document.rows) == ("ledger", [ENTRY])


def test_options_for_the_books_leave_an_export_alone(files):
    options = {
        "time_zone": "Asia/Tokyo",
        "decimal_mark": ",",
        "aliases": {"ZEUR": "X"},
        "columns": {"type": "side"},
    }
    assert files.rows(LEDGER, **options) == [ENTRY]


def test_pending_rows_are_skipped_and_counted(files):
    document = files.document(
        HEADER + ",Rb1,2026-03-14 09:29:00,withdrawal,,currency,ZEUR,-1250.5,0.09,\n" + ROW,
    )
    assert (document.rows, document.skipped) == ([ENTRY], 1)


def test_a_posted_row_that_lost_its_id_is_not_taken_for_a_pending_one(files):
    refusal = files.refusal(
        LEDGER + ",Rb2,2026-03-14 09:31:00,transfer,,currency,ZEUR,-49.41,0,8700\n",
    )
    assert str(refusal).startswith("upload, line 3: txid is empty")


def test_a_header_alone_is_an_empty_document(files):
    assert files.rows(HEADER) == []


def test_only_undocumented_columns_are_extra(files):
    document = files.document(
        HEADER.replace("\n", ",amountusd,Note\n") + ROW.replace("\n", ",1,checked\n"),
    )
    assert document.rows[0].extra == {"Note": "checked"}
    assert document.ignored_columns == ["amountusd"]


@pytest.mark.parametrize(
    ("written", "read"),
    [("SNx", "SNx"), ("snx", "SNX"), ("Snx", "SNX"), ("xbt.f", "XBT.F"), ("AAPLx.T", "AAPLx.T")],
)
def test_asset_case_is_kept_where_it_matters(files, written, read):
    assert files.rows(LEDGER.replace("ZEUR", written))[0].asset == read


def test_a_trades_export(files):
    time = datetime(2026, 3, 14, 9, 30, 0, 123400, UTC)
    assert files.rows(TRADES.format("0.00", "")) == [
        Trade(
            source="spot",
            trade_id="T1",
            order_id="O1",
            symbol="AAPLx/USD",
            side="sell",
            quantity=Decimal(2),
            amount=Decimal("400.2"),
            price=Decimal("200.1"),
            fee=Decimal("0.64"),
            fee_asset="",
            executed_at=time,
            revised_at=time,
        ),
    ]


@pytest.mark.parametrize(("margin", "misc"), [("80.04", ""), ("0", '"initiated,closing"')])
def test_margin_trades_are_marked(files, margin, misc):
    assert files.rows(TRADES.format(margin, misc))[0].margin


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "upload: is empty"),
        (LEDGER + ROW[:40], "line 3: has 6 cells where the header has 10"),
        (LEDGER + ROW.replace("8749.4100\n", '"87'), "line 3: a quotation mark is not closed"),
        (LEDGER + ROW + ROW[:-4], 'line 4: balance "8749.4" looks cut short'),
        (LEDGER + ROW + ROW[:-10], 'line 4: balance "" looks cut short'),
        (LEDGER + ROW.replace("-1250", "-1,250"), "line 3: has 11 cells"),
        (LEDGER + ROW.replace("-1250", "-1,250").replace("8749.4100", ""), "line 3: has 11 cells"),
        (
            HEADER + ROW.replace("currency", '"a') + ROW.replace("currency", 'b"'),
            "line 2: a quotation mark",
        ),
        (ROW + LEDGER, "line 1: is a row of data above the header"),
        (LEDGER + HEADER.replace("amount,fee", "fee,amount"), "line 3: time"),
        (LEDGER.replace("aclass", "Fee"), "line 1: the column fee appears twice"),
        (
            LEDGER.replace("refid", "ref").replace("txid,", "txid,ordertxid,"),
            "no column pair, cost, vol",
        ),
        (TRADES.format(0, "").replace("txid", "id", 1), "Kraken export, but it has no column txid"),
        (TRADES.format(0, "").replace("2.0", "-2.0"), "line 2: vol or cost is negative"),
        (LEDGER.replace(" 09:30:00", ""), "has no time of day"),
        (LEDGER.replace("2026-03-14 09:30:00", "30:00.1"), "has no date"),
        (LEDGER.replace("La1", "1.23457E+15"), "an id that a spreadsheet rounded"),
        (LEDGER.replace("La1", "L" * 201), "longer than 200"),
        (LEDGER.replace("La1", "L\x1b[0m"), 'txid "L\\x1b[0m" holds a control character'),
        (HEADER + "x" * 2_000_000, "line 2: the row is longer than"),
        (HEADER + "x" * 200_000, "line 2: a cell is longer than"),
        (b"%PDF-1.7", "is a PDF"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", "not text"),
    ],
    ids=lambda value: value[:40] if len(value) < 70 else "file",
)
def test_a_doubtful_file_is_refused_with_its_cause(files, content, message):
    assert message in str(files.refusal(content))


def test_all_bad_rows_are_listed_by_physical_line(files):
    two_lines = ROW.replace("\n", ',"a\nb"\n')
    bad = ROW.replace("-1250.5000", "ten").replace("\n", ",\n")
    refusal = files.refusal(HEADER.replace("\n", ",note\n") + two_lines + "\n" + bad * 130)
    lines = str(refusal).splitlines()
    assert lines[0] == 'upload, line 5: amount "ten" is not a number'
    assert [problem.line for problem in refusal.problems] == [*range(5, 105), None]
    assert lines[-1] == "upload: and 30 more bad rows"
