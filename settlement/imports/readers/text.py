"""Finds a text file's encoding."""

import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

from settlement.imports.readers import limits
from settlement.imports.readers.problems import refusal

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16's, with which it begins
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


@dataclass(frozen=True)
class TextFile:
    path: Path
    name: str
    encoding: str
    encoding_guessed: bool = False

    def ends_mid_line(self) -> bool:
        with self.path.open("rb") as stream:
            stream.seek(max(0, self.path.stat().st_size - 4))
            return not stream.read().rstrip(b"\x00").endswith((b"\n", b"\r", b'"'))

    @contextmanager
    def open(self) -> Iterator[TextIO]:
        """Bytes that do not decode become U+FFFD, which is refused wherever it would be kept."""
        try:
            with self.path.open(encoding=self.encoding, errors="replace") as stream:
                yield stream
        except UnicodeError:
            raise refusal(self.name, f"is not {self.encoding} text; check --encoding") from None
        except OSError as error:
            raise refusal(self.name, f"cannot be read: {error.strerror}") from None


def as_text(path: Path, *, name: str, head: bytes, encoding: str | None) -> TextFile:
    """What the file itself shows outranks `encoding`, which is remembered from other files."""
    for mark, marked in _MARKS:
        if head.startswith(mark):
            return TextFile(path, name, marked)
    if b"\x00" in head:
        even, odd = head[::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) / 4 and min(even, odd) <= len(head) / 50:
            return TextFile(path, name, "utf-16-be" if even > odd else "utf-16-le")
        line = head[: head.index(0)].count(b"\n") + 1
        raise refusal(
            name,
            "holds a NUL byte, so it is not text; send a CSV, JSON, XLSX or ZIP file",
            line,
        )
    if _is_utf8(path):
        return TextFile(path, name, "utf-8")
    return TextFile(path, name, encoding or "cp1252", encoding_guessed=encoding is None)


def _is_utf8(path: Path) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        with path.open("rb") as stream:
            while chunk := stream.read(limits.MB):
                decoder.decode(chunk)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True
