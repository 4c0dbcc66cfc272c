"""CSV files, and files whose cells are separated by semicolons, tabs or bars."""

import csv
import re
from collections.abc import Iterator
from functools import partial

from settlement.imports.readers import limits
from settlement.imports.readers.documents import Document
from settlement.imports.readers.options import ReadOptions
from settlement.imports.readers.problems import FileRefused, refusal
from settlement.imports.readers.tables import Header, Row, Table, find_header, read_table
from settlement.imports.readers.text import TextFile

_DELIMITERS = ",;\t|"
_JSON_LINE = re.compile(r'^\[?\s*\{\s*"', re.MULTILINE)
_DECLARED = re.compile(r'"?sep=([^"\n ])"?\n', re.IGNORECASE)


def read_delimited(file: TextFile, start: str, options: ReadOptions) -> Document:
    """The delimiter is the one with which a header can be recognised."""
    declared = _DECLARED.match(start)
    tried: list[tuple[Table, Header | None]] = []
    faults = []
    for delimiter in (declared[1] if declared else "") + _DELIMITERS:
        # A file that separates its cells with commas is unlikely to use them as decimal marks.
        usual_mark = "." if delimiter == "," else None
        table = Table(
            file.name,
            partial(_rows, file, delimiter),
            usual_mark,
            file.encoding_guessed,
            file.ends_mid_line(),
        )
        try:
            header = find_header(table, options)
        except FileRefused as fault:
            faults.append(fault)
            continue
        if header and not header.layout.missing:
            return read_table(table, header, options)
        tried.append((table, header))
    if _JSON_LINE.search(start):
        raise refusal(file.name, "has other text before its JSON; remove that text", 1)
    if faults and not any(header and header.layout.positions for _, header in tried):
        raise faults[0]
    return read_table(*max(tried, key=lambda found: found[1].merit if found[1] else ()), options)


def _rows(file: TextFile, delimiter: str) -> Iterator[Row]:
    line, row_chars, at_end = 1, 0, False

    def lines() -> Iterator[str]:
        nonlocal row_chars, at_end
        for text in iter(partial(stream.readline, limits.ROW_CHARS + 1), ""):
            row_chars += len(text)
            if row_chars > limits.ROW_CHARS:
                raise refusal(
                    file.name,
                    f"the row is longer than {limits.ROW_CHARS:,} characters",
                    line,
                )
            yield text
        at_end = True

    with file.open() as stream:
        reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
        try:
            for cells in reader:
                if at_end or (reader.line_num > line and _swallowed_a_row(cells, delimiter)):
                    raise refusal(
                        file.name,
                        "a quotation mark is not closed; the row may have been cut short",
                        line,
                    )
                if line > limits.ROWS:
                    raise refusal(file.name, f"has more than {limits.ROWS:,} rows; split it")
                if cells:
                    yield line, cells
                line, row_chars = reader.line_num + 1, 0
        except csv.Error:
            cause = (
                f"a cell is longer than {csv.field_size_limit():,} characters,"
                " or its quotation mark is not closed"
            )
            raise refusal(file.name, cause, line) from None


def _swallowed_a_row(cells: list[str], delimiter: str) -> bool:
    """Two stray quotation marks make one cell of everything between them."""
    return len(cells) > 4 and any(
        "\n" in cell and cell.count(delimiter) >= len(cells) - 1 for cell in cells
    )
