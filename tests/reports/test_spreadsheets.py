import csv
import io
from decimal import Decimal

import pytest
from openpyxl import load_workbook

from accounts.models import Account
from settlement.reports.tables import Table, csv_chunks, export_csv
from settlement.reports.workbook import write_workbook
from tests.reports.support import rows

FORMULAS = ["=1+1", "+1+1", "-1+1", "@SUM(A1)", "\t=1", "\r=1", "  =1", "\uff1d1", "-2\n"]


def as_csv(value):
    return next(csv.reader(io.StringIO(b"".join(csv_chunks([[value, 0]])).decode(), newline="")))[0]


def workbook(values, **options):
    file = io.BytesIO()
    write_workbook(file, [Table("things", ["value"], ([value] for value in values))], **options)
    return load_workbook(file)


@pytest.mark.parametrize("text", FORMULAS)
def test_a_formula_stays_text_in_csv(text):
    assert as_csv(text) == f"'{text}"


@pytest.mark.parametrize(
    "number",
    ["-12.80", "-99999999999999999999.999999999999999999", "0.000000000000000001"],
)
def test_an_amount_stays_a_number_in_csv(number):
    assert as_csv(Decimal(number)) == as_csv(number) == number


@pytest.mark.parametrize(
    "text",
    ["=1+1", "{=1+1}", "@SUM(A1)", "007", "mailto:x", "<r><t>a</t></r>", "<r>&</r>"],
)
def test_text_stays_text_in_a_workbook(text):
    cell = workbook([text]).active["A2"]

    assert (cell.data_type, cell.value, cell.hyperlink) == ("s", text, None)


@pytest.mark.parametrize(
    ("amount", "is_number"),
    [
        *[
            (exact, True)
            for exact in (
                "-32012.80",
                "0",
                "0.000000000000000001",
                "1234567.12345678",
                "0.5000000000",
            )
        ],
        *[
            (long, False)
            for long in ("12345678.12345678", "-1.000000000000000001", "10000000000000000000")
        ],
    ],
)
def test_an_amount_is_a_number_in_a_workbook_only_where_that_is_exact(amount, is_number):
    cell = workbook([Decimal(amount)]).active["A2"]

    assert (cell.data_type == "n", Decimal(str(cell.value))) == (is_number, Decimal(amount))


@pytest.mark.parametrize(
    ("count", "sheets"),
    [(0, [[]]), (2, [[0, 1]]), (5, [[0, 1], [2, 3], [4]])],
)
def test_a_long_table_goes_on_in_further_sheets(count, sheets):
    book = workbook(range(count), sheet_rows=3)

    assert [[cell.value for cell in sheet["A"]] for sheet in book] == [
        ["value", *values] for values in sheets
    ]


def test_a_list_is_streamed_in_chunks(db):
    Account.objects.bulk_create(
        Account(slug=f"a{number}", name="=" * 100) for number in range(2500)
    )

    chunks = list(
        export_csv(
            {"slug": "slug", "name": lambda row: row.name[:99]},
            Account.objects.order_by("id"),
        ),
    )

    assert max(map(len, chunks)) < 70_000
    assert rows(b"".join(chunks)) == [
        {"slug": f"a{number}", "name": "'" + "=" * 99} for number in range(2500)
    ]
