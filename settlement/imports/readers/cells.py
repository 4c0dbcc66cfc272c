"""Every cell is text. Where a workbook or JSON gave it a type, a subclass of str remembers that."""

import math
import re
from decimal import Context, Decimal

from settlement.imports.readers import limits
from settlement.imports.readers.problems import BadValue, bad_cell

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u202a\u202c\u2060"))
_PLACEHOLDERS = {"", "-", "--", "\u2013", "\u2014", "n/a", "null", "none", "\\n"}
_PLAIN_ID = re.compile(rf"[0-9A-Za-z][-0-9A-Za-z_]{{4,{limits.ID_CHARS - 1}}}").fullmatch
_ROUNDED_ID = re.compile(r"\d(?:[.,]\d+)?[Ee]\+\d+")
_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|[A-Z/0]+[!?]|#+)")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")
_CODE = re.compile(r"[^/_:\s-]+")
_TOKENIZED = re.compile(r"[A-Z][A-Z0-9.]*x[A-Z0-9.]*")
# Letters on which the Western and Central European code pages agree. Other alphabets show as runs.
DOUBTFUL = re.compile(
    r"[^\x00-\x7f\xa0äöüßÄÖÜáéíóúÁÉÍÓÚâîôÂÎÔëËçÇ€§°\u2013\u2014\u2018\u2019“”]|[^\x00-\x7f]{3}",
)
UNKNOWN_ENCODING = "is in an unknown encoding; name it, as in --encoding cp1252"
_SPREADSHEET_DIGITS = Context(prec=15)


class Exact(str):
    """A number in machine notation, whatever the file's decimal mark."""


class Double(Exact):
    """A number that was stored in binary floating point."""


class Midnight(str):
    """A workbook's date cell, which looks the same as a time of exactly 00:00."""


class Unusable(str):
    """Describes a cell that holds neither text nor a number."""


def from_float(value: float) -> str:
    if not math.isfinite(value):
        return Unusable("a value that is not finite")
    if abs(value) >= 1e15:
        return Double(f"{Decimal(repr(value)).normalize(Context(prec=17)):E}")
    if value.is_integer():
        return Double(int(value))
    text = repr(value)
    if len(text) > 16 and abs(value) < 1e9:
        shown = Decimal(text).normalize(_SPREADSHEET_DIGITS)
        # the rest is binary noise, as in 0.30000000000000004
        if len(shown.as_tuple().digits) <= 12:
            return Double(f"{shown:f}")
    return Double(text)


def clean(cell: str) -> str:
    """Drop padding, and the wrappers that keep a spreadsheet from converting a value."""
    text = (cell if cell.isascii() else cell.translate(_INVISIBLE)).strip()
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1].strip()
    if text.startswith("'"):
        return text[1:].removesuffix("'").strip()
    return text


def is_placeholder(text: str) -> bool:
    return text.lower() in _PLACEHOLDERS


def asset_case(code: str) -> str:
    """Upper case, but for the x that tells a tokenized share (SNx) from a coin (SNX)."""
    return _CODE.sub(
        lambda part: part[0] if _TOKENIZED.fullmatch(part[0]) else part[0].upper(),
        code,
    )


def replace_assets(symbol: str, aliases: dict[str, str]) -> str:
    return aliases.get(symbol) or _CODE.sub(lambda part: aliases.get(part[0], part[0]), symbol)


class Texts:
    """Reads the text cells that are kept."""

    def __init__(self, *, encoding_guessed: bool) -> None:
        self._encoding_guessed = encoding_guessed

    def free(self, cell: str, column: str) -> str:
        text = clean(cell)
        if "\ufffd" in text or (self._encoding_guessed and DOUBTFUL.search(text)):
            raise bad_cell(column, text, UNKNOWN_ENCODING)
        if "\x00" in text:
            raise bad_cell(column, text, "holds a control character")
        return text

    def name(self, cell: str, column: str) -> str:
        """An id or a code; empty where there is none."""
        if _PLAIN_ID(cell):
            return cell if type(cell) is str else str(cell)
        if isinstance(cell, Unusable):
            raise BadValue(f"{column} is {cell}")
        text = self.free(cell, column).replace("\xa0", " ")
        if is_placeholder(text):
            return ""
        if _ROUNDED_ID.fullmatch(text):
            raise bad_cell(
                column,
                text,
                "is an id that a spreadsheet rounded; format the column as text",
            )
        if _SPREADSHEET_ERROR.fullmatch(text):
            raise bad_cell(column, text, "is a spreadsheet error")
        if len(text) > limits.ID_CHARS:
            raise bad_cell(column, text, f"is longer than {limits.ID_CHARS} characters")
        if _CONTROL.search(text):
            raise bad_cell(column, text, "holds a control character")
        return str(text)

    def required(self, cell: str, column: str) -> str:
        if text := self.name(cell, column):
            return text
        raise BadValue(f"{column} is empty")
