"""Rows as CSV, in chunks. Amounts keep every digit, and text never becomes a formula."""

import csv
import io
import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from decimal import Decimal
from operator import attrgetter
from typing import Any, NamedTuple

from django.db.models import QuerySet

from settlement.db import plain

CHUNK_CHARACTERS = 65_536
ROWS_PER_FETCH = 2000
_FORMULA = re.compile(
    r"[\t\r\n]|\s*[-=+@\uff0d\uff1d\uff0b\uff20]",
).match  # some spreadsheets take full-width signs too
_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?").fullmatch

Columns = Mapping[str, str | Callable[[Any], object]]


class Table(NamedTuple):
    title: str
    headings: Sequence[str]
    rows: Iterable[Sequence[object]]


def export_csv(columns: Columns, rows: Iterable[Any]) -> Iterator[bytes]:
    """Stream a list.

    Each heading maps to an attribute, which may be dotted, or to a function of the row.
    """
    return csv_chunks(_headed(table_of("", columns, rows)))


def table_of(title: str, columns: Columns, rows: QuerySet[Any] | Iterable[Any]) -> Table:
    readers = [
        attrgetter(source) if isinstance(source, str) else source for source in columns.values()
    ]
    records = rows.iterator(ROWS_PER_FETCH) if isinstance(rows, QuerySet) else rows
    return Table(title, list(columns), ([read(record) for read in readers] for record in records))


def sections_csv(tables: Iterable[Table]) -> Iterator[bytes]:
    """Several tables in one file.

    Each row begins with its table's title, and each heading row with "section".
    """
    for table in tables:
        rows = ([table.title, *row] for row in table.rows)
        yield from csv_chunks(_headed(Table("", ["section", *table.headings], rows)))


def csv_chunks(rows: Iterable[Sequence[object]]) -> Iterator[bytes]:
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    for row in rows:
        writer.writerow(map(_csv_cell, row))
        if buffer.tell() >= CHUNK_CHARACTERS:
            yield buffer.getvalue().encode()
            buffer.seek(0)
            buffer.truncate()
    yield buffer.getvalue().encode()


def as_text(value: object) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, Decimal):
        return plain(value)
    if value is None:
        return ""
    if isinstance(value, datetime):
        return value.astimezone(UTC).isoformat().replace("+00:00", "Z")
    if isinstance(value, bool | dict | list | tuple):
        return json.dumps(value, default=as_text, ensure_ascii=False)
    return str(value)


def _csv_cell(value: object) -> str:
    text = as_text(value)
    return f"'{text}" if _FORMULA(text) and not _NUMBER(text) else text


def _headed(table: Table) -> Iterator[Sequence[object]]:
    yield table.headings
    yield from table.rows
