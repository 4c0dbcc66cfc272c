"""Reads rows of cells, from whatever format, into a document."""

import re
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

from settlement.imports.readers import limits, rows
from settlement.imports.readers.cells import Texts, clean
from settlement.imports.readers.documents import Document
from settlement.imports.readers.layouts import Layout, header_key, recognise
from settlement.imports.readers.numbers import Numbers
from settlement.imports.readers.options import ReadOptions
from settlement.imports.readers.problems import (
    BadValue,
    FileRefused,
    NeedsOption,
    Problem,
    Problems,
    printable,
    quoted,
    refusal,
)
from settlement.imports.readers.times import Times, join

Row = tuple[int, list[str]]

_TOTAL = re.compile(r"(?:grand |sub-? ?)?totals?\b|sum(?:me)?\b|gesamt\b", re.IGNORECASE)
_REMARK = re.compile(
    r"#|(?:report )?(?:generated|exported|printed|created|end of|page \d+"
    r"|source:|notes?:|\(?\d+ (?:row|record)s?\b)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Table:
    name: str
    # Each call starts from the top, so that a reader can look ahead to settle a doubtful cell.
    rows: Callable[[], Iterator[Row]]
    usual_decimal_mark: str | None = None
    encoding_guessed: bool = False
    ends_mid_line: bool = False
    unit: str = "line"


@dataclass(frozen=True)
class Header:
    line: int
    layout: Layout

    @property
    def merit(self) -> tuple[bool, int, int]:
        return (
            not self.layout.missing,
            len(self.layout.positions),
            sum(map(bool, self.layout.headers)),
        )


def find_header(table: Table, options: ReadOptions) -> Header | None:
    """The first row that is a whole header, or else the row that comes closest.

    Returns None for an empty table.
    """
    best = None
    for line, cells in islice(table.rows(), limits.TITLE_ROWS + 1):
        if len(cells) > limits.COLUMNS:
            raise refusal(table.name, f"has more than {limits.COLUMNS:,} columns", line)
        header = Header(line, recognise(cells, options))
        if not header.layout.missing:
            return header
        if any(header.layout.headers) and (best is None or header.merit > best.merit):
            best = header
    return best


def read_table(table: Table, header: Header | None, options: ReadOptions) -> Document:
    if header is None:
        raise refusal(
            table.name,
            f"is empty, or has no header in its first {limits.TITLE_ROWS} rows",
        )
    layout = header.layout
    if fault := layout.fault():
        problem = Problem(table.name, header.line or None, printable(fault))
        raise FileRefused([problem], map(printable, filter(None, layout.headers)))
    used = {*layout.positions.values(), *layout.unknown}
    document = Document(
        table.name,
        layout.kind,
        columns={
            column: printable(layout.headers[position])
            for column, position in layout.positions.items()
        },
        ignored_columns=[
            printable(name)
            for position, name in enumerate(layout.headers)
            if name and position not in used
        ],
    )
    document.rows = _Body(table, header, options).records(document)
    return document


def _decimals(number: str) -> str:
    return match[1] if (match := re.search(r"[.,](\d*)$", number)) else ""


class _Body:
    """The rows under a header."""

    def __init__(self, table: Table, header: Header, options: ReadOptions) -> None:
        self._table, self._header_line, self._layout = table, header.line, header.layout
        self._width = len(self._layout.headers)
        self._header_keys = [key for key in map(header_key, self._layout.headers) if key]
        zone = "UTC" if self._layout.in_utc else options.time_zone
        # The remembered decimal mark is that of the books. For an export of Kraken's, it is used
        # only if the export's own numbers do not show their mark.
        is_books = self._layout.kind == "books"
        columns = rows.Columns(
            self._layout,
            Texts(encoding_guessed=table.encoding_guessed),
            Numbers(
                self._number_cells,
                mark=options.decimal_mark if is_books else None,
                fallback=options.decimal_mark,
                usual_mark=table.usual_decimal_mark,
            ),
            Times(self._time_cells, zone=zone, order=options.date_order),
        )
        if is_books:
            self._build = rows.book_builder(columns, options.aliases)
        elif self._layout.kind == "ledger":
            self._build = rows.ledger_builder(columns)
        else:
            self._build = rows.trade_builder(columns)

    def records(self, document: Document) -> Iterator[object]:
        problems = Problems(document.name, self._table.unit)
        build, width, header_line = self._build, self._width, self._header_line
        with problems.gathering():
            for line, cells in self._table.rows():
                if line <= header_line:
                    if line < header_line and self._is_record(line, cells):
                        problems.add(
                            line,
                            f"is a row of data above the header in line {header_line}",
                        )
                    continue
                try:
                    record = build(
                        line,
                        [*cells, ""] if len(cells) == width else self._fitted(cells),
                    )
                except NeedsOption as error:
                    raise refusal(document.name, str(error), line, self._table.unit) from None
                except BadValue as error:
                    if self._is_data(cells):
                        problems.add(line, str(error))
                        continue
                    record = None
                if record is not None:
                    yield record
                elif any(map(clean, cells)):
                    document.skipped += 1
            if self._table.ends_mid_line:
                self._check_last_number(problems)

    def _check_last_number(self, problems: Problems) -> None:
        """Look for a file that was cut off inside its last number, and so is still well formed.

        If every number above has four decimals, as in 12.5000, then a last 12.5 gives the cut away.
        """
        column = next(
            (name for name, at in self._layout.positions.items() if at == self._width - 1),
            "",
        )
        if column not in rows.NUMBER_COLUMNS:
            return
        line, last = deque(self._table.rows(), maxlen=1)[0]
        if line <= self._header_line or not self._is_record(line, last):
            return
        places, is_padded = Counter[int](), False
        for cells in self._rows():
            if self._cell(cells, "asset") == self._cell(last, "asset") and (
                text := self._cell(cells, column)
            ):
                places[len(_decimals(text))] += 1
                is_padded = is_padded or _decimals(text).endswith("0")
        places -= Counter([len(_decimals(last[-1]))] if last[-1] else [])
        if (
            is_padded
            and len(places) == 1
            and places.total() > 1
            and len(_decimals(last[-1])) < min(places)
        ):
            cause = (
                f"{column} {quoted(last[-1])} looks cut short: it is the last number in the file,"
                " it has fewer decimals than the numbers above it, and no line break follows;"
                " if the file is whole, end it with a line break"
            )
            problems.add(line, cause)

    def _is_record(self, line: int, cells: list[str]) -> bool:
        with suppress(BadValue):
            return len(cells) == self._width and self._build(line, [*cells, ""]) is not None
        return False

    def _fitted(self, cells: list[str]) -> list[str]:
        """Pad a row that is not as wide as the header, or refuse it.

        The cells of such a row may have shifted. It is accepted only if every row is that wide, and
        the cells that it has too many or too few of are empty or have no header.
        """
        lacks_a_column = any(self._layout.headers[len(cells) :])
        is_harmless = not lacks_a_column and not any(map(clean, cells[self._width :]))
        if is_harmless and any(cells) and self._rows_are_equally_wide:
            return cells + [""] * max(1, self._width + 1 - len(cells))
        hint = (
            "the row may have been cut short"
            if len(cells) < self._width
            else "a value may contain the separator without being in quotation marks"
        )
        raise BadValue(f"has {len(cells)} cells where the header has {self._width}; {hint}")

    @cached_property
    def _rows_are_equally_wide(self) -> bool:
        return len({len(cells) for cells in self._rows() if self._is_data(cells)}) == 1

    def _is_data(self, cells: list[str]) -> bool:
        """False for an empty row, a repeated header, a total or a remark."""
        filled = [text for text in map(clean, cells) if text]
        if not filled or (len(filled) == 1 and _REMARK.match(filled[0])):
            return False
        if _TOTAL.match(filled[0]):
            marks = (self._cell(cells, column) for column in ("time", "date", "side", "type"))
            return any(clean(cell) not in ("", filled[0]) for cell in marks)
        return (
            header_key(filled[0]) not in self._header_keys
            or list(map(header_key, filled)) != self._header_keys
        )

    def _cell(self, cells: list[str], column: str) -> str:
        position = self._layout.positions.get(column, len(cells))
        return cells[position] if position < len(cells) else ""

    def _rows(self) -> Iterator[list[str]]:
        return (cells for line, cells in self._table.rows() if line > self._header_line)

    def _number_cells(self) -> Iterator[str]:
        columns = [column for column in rows.NUMBER_COLUMNS if column in self._layout.positions]
        return (
            self._cell(cells, column)
            for cells in self._rows()
            if self._is_data(cells)
            for column in columns
        )

    def _time_cells(self) -> Iterator[str]:
        for cells in self._rows():
            date, time = self._cell(cells, "date"), self._cell(cells, "time")
            yield join(date, time) if date and time else time or date
