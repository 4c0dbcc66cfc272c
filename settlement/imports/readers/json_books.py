"""The firm's books as JSON objects, read as a table whose header is their keys."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from decimal import Decimal

from msgspec.structs import replace

from settlement.imports.readers import limits
from settlement.imports.readers.cells import Exact, Unusable, clean
from settlement.imports.readers.documents import Document
from settlement.imports.readers.layouts import book_layout
from settlement.imports.readers.options import ReadOptions
from settlement.imports.readers.problems import Problems, refusal
from settlement.imports.readers.tables import Header, Row, Table, read_table
from settlement.imports.readers.text import TextFile


def read_book_records(
    records: Callable[[], Iterable[tuple[int, object]]],
    file: TextFile,
    options: ReadOptions,
    unit: str,
) -> Document:
    """`records` runs over the numbered values afresh. `unit` is what their numbers count."""
    keys = _keys(records(), file.name, unit)
    if keys is None:
        return Document(file.name, "books")

    def rows() -> Iterator[Row]:
        for line, record in records():
            if isinstance(record, Mapping):
                yield line, [_cell(record.get(key)) for key in keys]

    if options.decimal_mark == "," and not any(
        "," in cell for _, cells in rows() for cell in cells
    ):
        # remembered from a spreadsheet; it must not make 1500 of "1.500"
        options = replace(options, decimal_mark=None)
    header = Header(0, book_layout([clean(str(key)) for key in keys], options))
    return read_table(
        Table(file.name, rows, ".", file.encoding_guessed, unit=unit),
        header,
        options,
    )


def _keys(records: Iterable[tuple[int, object]], name: str, unit: str) -> list[object] | None:
    """Every key in use, since a row may leave out what it does not have.

    None where there are no rows.
    """
    keys: dict[object, object] = {}
    problems, line = Problems(name, unit), None
    with problems.gathering():
        for line, record in records:
            if isinstance(record, Mapping):
                keys.update(record)
            else:
                problems.add(
                    line,
                    str(record) if isinstance(record, Unusable) else "is not a JSON object",
                )
            if len(keys) > limits.COLUMNS:
                raise refusal(name, f"has more than {limits.COLUMNS:,} different keys", line, unit)
    return None if line is None else list(keys)


def _cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, str):
        return value if len(value) <= limits.ROW_CHARS else Unusable("far too long")
    if isinstance(value, Decimal | int) and not isinstance(value, bool):
        number = Decimal(value)
        return Exact(number) if number.is_finite() else Unusable("a value that is not finite")
    return Unusable("neither text nor a number")
