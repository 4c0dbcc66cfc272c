from datetime import UTC, date, datetime, time
from decimal import Decimal

import pytest

from settlement.imports.readers import FileRefused, limits, read_file

HEADER = ["ref", "time", "symbol", "side", "qty", "price", "fee"]
BOOKS = "time,symbol,side,qty,price\n2026-03-14,BTC/USD,buy,2,10\n"
NOON = datetime.combine(date(2026, 3, 14), time(12))


def row(ref="B1", when=NOON, qty=2, fee=None):
    return [ref, when, "BTC/USD", "buy", qty, 10, fee]


def test_typed_cells_are_read_as_shown(files):
    content = files.workbook(
        Trades=[[], [None, "Blotter"], [None, *HEADER], [None, *row(1001, NOON, 1.234, 9888.3)]],
    )
    (book,) = files.rows(content, decimal_mark=",")
    assert (book.line, book.ref, book.time) == (4, "1001", NOON.replace(tzinfo=UTC))
    assert (book.quantity, book.fee) == (Decimal("1.234"), Decimal("9888.3"))


def test_a_midnight_among_times_is_a_time(files):
    midnight = row(when=NOON.replace(hour=0))
    assert [
        book.time_is_date for book in files.rows(files.workbook(S=[HEADER, midnight, row()]))
    ] == [False, False]
    assert files.rows(files.workbook(S=[HEADER, midnight]))[0].time_is_date


def test_date_and_time_cells_are_joined(files):
    content = files.workbook(S=[["Date", *HEADER], [date(2026, 3, 14), *row(when=time(12))]])
    assert files.rows(content)[0].time == NOON.replace(tzinfo=UTC)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (row(ref=12345678901234567890), "an id that a spreadsheet rounded"),
        (row(qty=1234567890123456789), "has lost digits"),
        (row(qty=6159233548098.78), "may have lost digits"),
        (row(fee="#N/A"), "fee is a spreadsheet error"),
        (row(fee="=E2*F2"), "fee is a formula with no saved result"),
        (row(fee=True), "fee is true or false"),
    ],
)
def test_a_cell_that_lost_its_value_is_refused(files, cells, message):
    refusal = files.refusal(files.workbook(S=[HEADER, cells]))
    assert message in str(refusal)
    assert refusal.problems[0].line == 2


def test_a_sixteen_digit_cell_shows_that_nothing_was_cut_to_fifteen(files):
    books = files.rows(
        files.workbook(S=[HEADER, row(qty=6159233548098.78), row(qty=1519540356082.788)]),
    )
    assert [str(book.quantity) for book in books] == ["6159233548098.78", "1519540356082.788"]


def test_each_visible_sheet_with_a_header_is_a_document(files):
    sheet = [HEADER, row()]
    content = files.workbook(
        Notes=[["Read me"]],
        Empty=[],
        May=sheet,
        Old=sheet,
        June=sheet,
        hidden=["Old"],
    )
    assert [document.name for document in files.documents(content)] == [
        "upload [May]",
        "upload [June]",
    ]


def test_a_workbook_with_no_known_sheet_offers_its_likeliest_header(files):
    assert files.refusal(files.workbook(Notes=[["Read me"]], S=[["Wann", "side"]])).headers == [
        "Wann",
        "side",
    ]


def test_a_sheet_of_trades_that_lacks_a_column_is_not_passed_over(files):
    renamed = [name.replace("qty", "Menge") for name in HEADER]
    assert (
        files.refusal(files.workbook(May=[HEADER, row()], June=[renamed, row()])).headers == renamed
    )


def test_a_far_stray_cell_is_refused_before_memory_is_taken(files):
    content = files.workbook(S=[HEADER, *[[]] * 5000, {"XFD": 1}])
    assert "spans more than" in str(files.refusal(content))


def test_each_member_of_an_archive_is_a_document(files):
    members = {
        "a/": "",
        "a/one": BOOKS,
        "__MACOSX/a/._one": "\0",
        ".DS_Store": "\0",
        "README.txt": "Hello",
    }
    members |= {"two": files.workbook(S=[HEADER, row()]), "inner": files.zip({"../three": BOOKS})}
    documents = files.documents(files.zip(members))
    assert [document.name for document in documents] == [
        "upload/a/one",
        "upload/two",
        "upload/inner/../three",
    ]
    assert [document.rows[0].quantity for document in documents] == [2, 2, 2]


def test_bad_archives_are_refused(files):
    packed = files.zip({"one": BOOKS})
    assert "damaged or incomplete" in str(files.refusal(packed[:-30]))
    assert "no files" in str(files.refusal(files.zip({})))
    assert "nested more than 2 deep" in str(
        files.refusal(files.zip({"a": files.zip({"b": packed})})),
    )
    assert str(files.refusal(files.zip({"one": BOOKS, "two": BOOKS + "x\n"}))).startswith(
        "upload/two, line 3: ",
    )


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ("FILE_BYTES", "is larger"),
        ("UNPACKED_BYTES", "unpacks to"),
        ("ZIP_MEMBERS", "files"),
        ("ROWS", "rows"),
    ],
)
def test_limits_are_enforced(files, monkeypatch, limit, message):
    monkeypatch.setattr(limits, limit, 1)
    assert message in str(files.refusal(files.zip({"one": BOOKS, "two": BOOKS})))


def test_a_missing_file_is_refused(tmp_path):
    with pytest.raises(FileRefused, match="gone: cannot be read"):
        list(read_file(tmp_path / "gone", name="gone"))
