"""XLSX workbooks."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, datetime, time, timedelta
from functools import partial
from pathlib import Path
from typing import IO, TYPE_CHECKING
from xml.etree import ElementTree
from zipfile import ZipFile

from settlement.imports.readers import limits
from settlement.imports.readers.cells import Exact, Midnight, Unusable, from_float
from settlement.imports.readers.documents import Document
from settlement.imports.readers.options import ReadOptions
from settlement.imports.readers.problems import FileRefused, printable, refusal
from settlement.imports.readers.tables import Header, Row, Table, find_header, read_table

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

WORKBOOK_PART = "xl/workbook.xml"

_COLUMNS = re.compile(rb"""r\s*=\s*["']([A-Za-z]+)""")
_ROWS = re.compile(rb"""r\s*=\s*["'][A-Za-z]*(\d+)""")
_CELL = rb'<(?:\w+:)?c (?=[^<>]*?\br="([A-Z]+)(\d+)")'
_ERROR_CELL = re.compile(_CELL + rb'[^<>]*?\bt="e"')
_UNCALCULATED_CELL = re.compile(
    _CELL + rb'(?![^<>]*\bt="str")[^<>]*><f\b[^<>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>',
)
# A sheet with this many known columns is faulty data, to be refused, and not a summary to skip.
_NEARLY_A_HEADER = 6
_Faults = dict[int, dict[int, str]]  # row number -> column index -> what is there


def read_workbook(
    path: Path,
    archive: ZipFile,
    *,
    name: str,
    options: ReadOptions,
) -> Iterator[Document]:
    """One document for each visible sheet that has a whole header."""
    from python_calamine import CalamineWorkbook

    if sum(member.file_size for member in archive.infolist()) > limits.WORKBOOK_UNPACKED_BYTES:
        raise refusal(
            name,
            (
                f"unpacks to more than {limits.WORKBOOK_UNPACKED_BYTES // limits.MB:,} MB;"
                " save it as CSV"
            ),
        )
    with _refusing_damage(name), path.open("rb") as stream:
        parts = _visible_sheets(archive)
        workbook = CalamineWorkbook.from_filelike(stream)
    unread: list[tuple[Table, Header | None]] = []
    for title, part in parts.items():
        label = name if len(parts) == 1 else f"{name} [{printable(title)}]"
        with _refusing_damage(label), archive.open(part) as xml:
            faults = _survey(xml, label)
            table = Table(label, partial(_rows, workbook.get_sheet_by_name(title), faults, label))
        header = find_header(table, options)
        if header and (
            not header.layout.missing or len(header.layout.positions) >= _NEARLY_A_HEADER
        ):
            yield read_table(table, header, options)
        else:
            unread.append((Table(label, lambda: iter(())), header))
    if not parts:
        raise refusal(name, "has no visible sheet")
    if len(unread) == len(parts):
        yield read_table(
            *max(unread, key=lambda found: found[1].merit if found[1] else ()),
            options,
        )


@contextmanager
def _refusing_damage(name: str) -> Iterator[None]:
    try:
        yield
    except (FileRefused, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:  # a panic in the Rust library is not an Exception
        raise refusal(name, f"is a damaged workbook ({str(error)[:100]})") from None


def _visible_sheets(archive: ZipFile) -> dict[str, str]:
    """Each sheet's title and its file in the archive."""
    targets = {
        link.get("Id"): link.get("Target", "")
        for link in ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        if link.get("Type", "").endswith("/worksheet")
    }
    parts = {}
    for sheet in ElementTree.fromstring(archive.read(WORKBOOK_PART)).iterfind("{*}sheets/{*}sheet"):
        target = next(
            (targets.get(value) for key, value in sheet.items() if key.endswith("}id")),
            None,
        )
        if target and sheet.get("state", "visible") == "visible":
            parts[sheet.attrib["name"]] = "xl/" + target.removeprefix("/").removeprefix("xl/")
    return parts


def _survey(xml: IO[bytes], name: str) -> _Faults:
    """Check a sheet's size and find its failed formulas, which the library does not do.

    The library allocates memory for the sheet's whole rectangle, and reads a failed formula as an
    empty cell.
    """
    faults: _Faults = {}
    height = width = 0
    text = b""
    while chunk := xml.read(limits.MB):
        text = text[-16384:] + chunk  # the overlap holds a cell that the last chunk cut
        height = max([height, *map(int, set(_ROWS.findall(text)))])
        width = max(
            [width, *(_column_index(letters) + 1 for letters in set(_COLUMNS.findall(text)))],
        )
        if height * max(width, 1) > limits.SHEET_CELLS:
            raise refusal(
                name,
                (
                    f"spans more than {limits.SHEET_CELLS:,} cells; clear stray cells,"
                    " or save it as CSV"
                ),
            )
        for sign, pattern, fault in (
            (b't="e"', _ERROR_CELL, "a spreadsheet error"),
            (b"<f", _UNCALCULATED_CELL, "a formula with no saved result"),
        ):
            for letters, row in pattern.findall(text) if sign in text else ():
                faults.setdefault(int(row), {})[_column_index(letters)] = fault
    return faults


def _column_index(letters: bytes) -> int:
    index = 0
    for letter in letters.upper()[:8]:
        index = index * 26 + letter - ord("A") + 1
    return index - 1


def _rows(sheet: "CalamineSheet", faults: _Faults, name: str) -> Iterator[Row]:
    if sheet.start is None:
        return
    margin = [""] * sheet.start[1]
    with _refusing_damage(name):
        for line, values in enumerate(sheet.iter_rows(), 1):
            cells = margin + [value if type(value) is str else _cell(value) for value in values]
            for index, fault in faults.get(line, {}).items():
                if index < len(cells):
                    cells[index] = Unusable(fault)
            if any(cells):
                yield line, cells


def _cell(value: object) -> str:
    if isinstance(value, float):
        return from_float(value)
    if isinstance(value, bool):
        return Unusable("true or false")
    if isinstance(value, int):
        return Exact(value)
    if isinstance(value, datetime | time):
        return value.isoformat()
    if isinstance(value, date):
        return Midnight(value.isoformat())
    return str(value) if isinstance(value, timedelta) else Unusable("neither text nor a number")
