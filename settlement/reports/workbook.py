"""Tables as an XLSX workbook, written a row at a time."""

from collections.abc import Iterable
from decimal import Decimal
from functools import cache
from itertools import chain, count, islice
from tempfile import TemporaryDirectory
from typing import IO, Any

from xlsxwriter import Workbook

from settlement.reports.tables import Table, as_text

SHEET_ROWS = 1_048_576
CELL_CHARACTERS = 32_767
EXACT_DIGITS = 15  # a float holds any decimal of this many digits, and Excel keeps no more
_CUT = " [cut short: the CSV has the rest]"


def write_workbook(file: IO[bytes], tables: Iterable[Table], sheet_rows: int = SHEET_ROWS) -> None:
    """One sheet a table. A table too long for its sheet goes on in "Title 2"."""
    with TemporaryDirectory() as scratch:
        options = {"constant_memory": True, "use_zip64": True, "tmpdir": scratch}
        with Workbook(file, options) as book:
            writer = _Writer(book)
            for table in tables:
                writer.add(table, sheet_rows)


class _Writer:
    def __init__(self, book: Any) -> None:
        self.book = book
        self.bold = book.add_format({"bold": True, "bottom": 1})
        self.text = book.add_format({"num_format": "@"})
        self.long_number = book.add_format({"num_format": "@", "align": "right"})
        self.number = cache(
            lambda decimals: book.add_format({"num_format": f"#,##0.{'0' * decimals}".rstrip(".")}),
        )

    def add(self, table: Table, sheet_rows: int) -> None:
        rows = iter(table.rows)
        for part in count(1):
            first = list(islice(rows, 1))
            if part > 1 and not first:
                return
            sheet = self.book.add_worksheet(
                table.title.capitalize() + (f" {part}" if part > 1 else ""),
            )
            sheet.freeze_panes(1, 0)
            sheet.set_column(0, len(table.headings) - 1, 24)
            sheet.write_row(0, 0, table.headings, self.bold)
            for line, row in enumerate(chain(first, islice(rows, sheet_rows - 2)), start=1):
                for column, value in enumerate(row):
                    self._write(sheet, line, column, value)

    def _write(self, sheet: Any, line: int, column: int, value: object) -> None:
        text = as_text(value)
        if isinstance(value, Decimal | int) and not isinstance(value, bool):
            if (
                len(text.replace(".", "").strip("-0")) <= EXACT_DIGITS
                and abs(value) < 10**EXACT_DIGITS
            ):
                sheet.write_number(
                    line,
                    column,
                    float(value),
                    self.number(len(text.partition(".")[2])),
                )
            else:
                sheet.write_string(line, column, text, self.long_number)
        elif len(text) > CELL_CHARACTERS:
            sheet.write_string(line, column, text[: CELL_CHARACTERS - len(_CUT)] + _CUT, self.text)
        # the library would take it for its own markup
        elif text.startswith("<r>") and text.endswith("</r>"):
            sheet.write_rich_string(line, column, text[0], text[1], text[2:], self.text)
        elif text:
            sheet.write_string(line, column, text, self.text)
