"""Tells a file's format from its content, and unpacks archives."""

import re
import shutil
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from zipfile import ZIP_DEFLATED, ZIP_STORED, BadZipFile, ZipFile, ZipInfo

from settlement.imports.readers import limits
from settlement.imports.readers.delimited import read_delimited
from settlement.imports.readers.documents import Document
from settlement.imports.readers.json_files import read_json
from settlement.imports.readers.options import DEFAULT_OPTIONS, ReadOptions
from settlement.imports.readers.problems import printable, refusal
from settlement.imports.readers.text import as_text
from settlement.imports.readers.workbooks import WORKBOOK_PART, read_workbook

_HEAD_BYTES = 4096
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": (
        "is an old or password-protected Excel file; save it as XLSX without a password, or as CSV"
    ),
    b"%PDF": "is a PDF; export the data as CSV",
    b"\x1f\x8b": "is compressed with gzip; unpack it, or use ZIP",
}
_OTHER_WORKBOOK_PARTS = {"xl/workbook.bin", "content.xml", "Index/Document.iwa"}
_JSON = re.compile(r"[\s\ufeff]*(?:\{|\[\s*(?:[\[\]{]|$))")
_CLUTTER = re.compile(
    r"(?:^|/)(?:__MACOSX/|\.[^./]|~\$|(?:Thumbs\.db|desktop\.ini|readme(?:\.txt|\.md)?)$)|/$",
    re.IGNORECASE,
)


def read_file(
    path: Path,
    *,
    name: str,
    options: ReadOptions = DEFAULT_OPTIONS,
) -> Iterator[Document]:
    """The documents in a file.

    Exhaust each before taking the next. Any fault raises FileRefused.
    """
    return _Reading(options).documents(path, printable(name), depth=0)


class _Reading:
    """One file with all that is packed in it, under one allowance."""

    def __init__(self, options: ReadOptions) -> None:
        self._options = options
        self._unpacked_bytes = 0
        self._members = 0

    def documents(self, path: Path, name: str, *, depth: int) -> Iterator[Document]:
        try:
            if path.is_fifo() or path.is_char_device():
                raise refusal(
                    name,
                    "is a pipe or a device, which can be read only once; save it to a file",
                )
            if path.stat().st_size > limits.FILE_BYTES:
                raise refusal(
                    name,
                    f"is larger than {limits.FILE_BYTES // limits.MB:,} MB; split it",
                )
            with path.open("rb") as stream:
                head = stream.read(_HEAD_BYTES)
            if head.startswith(_ZIP):
                yield from self._archive(path, name, depth)
            else:
                yield from self._text(path, name, head)
        except OSError as error:
            raise refusal(name, f"cannot be read: {error.strerror or error}") from None

    def _text(self, path: Path, name: str, head: bytes) -> Iterator[Document]:
        for signature, cause in _OTHER_FORMATS.items():
            if head.startswith(signature):
                raise refusal(name, cause)
        file = as_text(path, name=name, head=head, encoding=self._options.encoding)
        with file.open() as stream:
            start = stream.read(_HEAD_BYTES)
        if _JSON.match(start):
            yield from read_json(file, self._options)
        else:
            yield read_delimited(file, start, self._options)

    def _archive(self, path: Path, name: str, depth: int) -> Iterator[Document]:
        with _refusing_damage(name):
            archive = ZipFile(path)
        with archive:
            parts = set(archive.namelist())
            if parts & _OTHER_WORKBOOK_PARTS:
                raise refusal(
                    name,
                    "is a workbook in another format than XLSX; save it as XLSX or CSV",
                )
            members = [
                member for member in archive.infolist() if not _CLUTTER.search(member.filename)
            ]
            self._admit(archive.infolist(), name)
            if WORKBOOK_PART in parts:
                yield from read_workbook(path, archive, name=name, options=self._options)
                return
            if depth >= limits.ZIP_DEPTH:
                raise refusal(name, f"is a ZIP archive nested more than {limits.ZIP_DEPTH} deep")
            if not members:
                raise refusal(name, "is a ZIP archive with no files in it")
            self._members += len(members)
            if self._members > limits.ZIP_MEMBERS:
                raise refusal(name, f"holds more than {limits.ZIP_MEMBERS:,} files")
            for member in members:
                label = f"{name}/{printable(member.filename[:200])}"
                with _unpacked(archive, member, label) as unpacked:
                    yield from self.documents(unpacked, label, depth=depth + 1)

    def _admit(self, members: list[ZipInfo], name: str) -> None:
        """Declared sizes can be trusted: zipfile reads no further, and then fails the checksum."""
        self._unpacked_bytes += sum(member.file_size for member in members)
        if self._unpacked_bytes > limits.UNPACKED_BYTES:
            raise refusal(
                name,
                f"unpacks to more than {limits.UNPACKED_BYTES // limits.MB:,} MB; split it",
            )
        if any(member.flag_bits & 1 for member in members):
            raise refusal(name, "is protected by a password; pack it again without one")
        if any(member.compress_type not in (ZIP_STORED, ZIP_DEFLATED) for member in members):
            raise refusal(
                name,
                "uses an unusual compression method; unpack it, or pack it again with Deflate",
            )


@contextmanager
def _unpacked(archive: ZipFile, member: ZipInfo, name: str) -> Iterator[Path]:
    with TemporaryDirectory(prefix="primerecon-") as folder:
        path = Path(folder, "member")
        with _refusing_damage(name), archive.open(member) as source, path.open("wb") as target:
            shutil.copyfileobj(source, target)
        yield path


@contextmanager
def _refusing_damage(name: str) -> Iterator[None]:
    try:
        yield
    except (
        BadZipFile,
        zlib.error,
        struct.error,
        EOFError,
        ValueError,
        OverflowError,
        RuntimeError,
    ) as error:
        raise refusal(
            name,
            f"is a damaged or incomplete ZIP archive or workbook ({str(error)[:100]})",
        ) from None
