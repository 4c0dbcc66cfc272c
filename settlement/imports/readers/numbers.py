"""Numbers as people write them.

A table has one decimal mark, which its unambiguous cells reveal.
"""

import re
from collections.abc import Callable, Iterator
from decimal import Context, Decimal
from functools import cached_property

from settlement.imports.readers.cells import Double, Exact, Unusable, clean, is_placeholder
from settlement.imports.readers.problems import BadValue, NeedsOption, bad_cell, quoted

WHOLE_DIGITS = 20
PLACES = 18

_PLAIN = re.compile(r"-?(?:[0-9]{1,20}\.[0-9]{1,18}|[0-9]{1,16})").fullmatch
_WHOLE = re.compile(r"-?[0-9]{1,16}").fullmatch
_LOOKALIKES = str.maketrans("\u2212\u2013\u2010\u2011\xa0\u202f\u2009\u2019\u02bc", "----   ''")
_CURRENCY_SIGN = re.compile(r"^([-+(]?) *[$€£¥₿] *| *[$€£¥₿](?=\)?$)")
_SIGNED = re.compile(r"\((?P<owed>[^()]+)\)|(?P<trailing>[^-+]+)-|(?P<sign>[-+]?)(?P<body>.+)")
_OUT_OF_RANGE = f"has more than {WHOLE_DIGITS} digits before the decimal mark or {PLACES} after it"
_CUT = "has lost digits to a spreadsheet; export it again, or store the column as text"
_PADDED_AFTER_15_DIGITS = re.compile(r"[1-9][0-9]{13}[1-9]00+")
_WIDE = Context(prec=WHOLE_DIGITS + PLACES + 1)
_SMALLEST = Decimal(f"1E-{PLACES}")
_MARK_NAMES = {".": "point", ",": "comma"}


def _spelling(mark: str, group: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?P<group>[{group} '])\d{{3}}(?:(?P=group)\d{{3}})*"
    lakhs = rf"[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(
        rf"(?=[{mark}]?\d)(?P<whole>\d*|{thousands}|{lakhs})"
        rf"(?:[{mark}](?P<part>\d*))?(?P<power>[Ee][-+]?\d{{1,3}})?",
        re.ASCII,
    )


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_UNGROUPED = str.maketrans("", "", ".,' ")


def _readings(text: str) -> dict[str, Decimal]:
    """The value under each decimal mark with which the text is a number."""
    if not text.isascii() or "$" in text:
        text = _CURRENCY_SIGN.sub(r"\1", text.translate(_LOOKALIKES), count=1)
    signed = _SIGNED.fullmatch(text)
    if signed is None or len(text) > 100:
        return {}
    sign = signed["sign"] if signed["body"] else "-"
    body = (signed["body"] or signed["owed"] or signed["trailing"]).strip()
    readings = {}
    for mark, spelling in _SPELLINGS.items():
        if (match := spelling.fullmatch(body)) and not (match["power"] and match["group"]):
            whole = match["whole"].translate(_UNGROUPED)
            readings[mark] = Decimal(f"{sign}{whole}.{match['part'] or ''}{match['power'] or ''}")
    return readings


def _in_range(value: Decimal, text: str, column: str) -> Decimal:
    if value and value.adjusted() >= WHOLE_DIGITS:
        raise bad_cell(column, text, _OUT_OF_RANGE)
    exponent = int(value.as_tuple().exponent)
    if exponent > 0:
        return value.quantize(Decimal(1), context=_WIDE)
    if exponent >= -PLACES:
        return value
    if (shortened := value.quantize(_SMALLEST, context=_WIDE)) == value:
        return shortened
    raise bad_cell(column, text, _OUT_OF_RANGE)


def _digits(value: Decimal) -> int:
    return len(value.normalize(_WIDE).as_tuple().digits)


def _visibly_cut(value: Decimal, text: str) -> bool:
    """From twelve whole digits on, a spreadsheet shows and saves six, as in 6.15923E+12."""
    if value.adjusted() < 11:
        return False
    if "E" in text.upper():
        return len(value.as_tuple().digits) <= 6
    return bool(_PADDED_AFTER_15_DIGITS.fullmatch(str(value.copy_abs())))


class Numbers:
    def __init__(
        self,
        cells: Callable[[], Iterator[str]],
        *,
        mark: str | None,
        fallback: str | None,
        usual_mark: str | None,
    ) -> None:
        """Each call of `cells` goes through all the numbers in the table, from the top.

        The decimal mark is `mark`, if that is given. Otherwise the numbers decide it, and if none
        of them can, `fallback` and then `usual_mark` apply.
        """
        self._cells = cells
        self._fallback = fallback
        self._usual_mark = usual_mark
        self._mark: str | None = None
        self._reason = ""
        if mark:
            self._settle(mark, "--decimal-mark sets")

    def optional(self, cell: str, column: str) -> Decimal | None:
        if type(cell) is str and (_PLAIN(cell) if self._mark == "." else _WHOLE(cell)):
            return Decimal(cell)
        if not cell:
            return None
        if isinstance(cell, Unusable):
            raise BadValue(f"{column} is {cell}")
        if isinstance(cell, Double):
            return self._double(cell, column)
        if isinstance(cell, Exact):
            return Decimal(cell) if _PLAIN(cell) else _in_range(Decimal(cell), cell, column)
        return self._written(clean(cell), column)

    def required(self, cell: str, column: str) -> Decimal:
        if type(cell) is str and (_PLAIN(cell) if self._mark == "." else _WHOLE(cell)):
            return Decimal(cell)
        if (value := self.optional(cell, column)) is None:
            if cell.strip():
                raise bad_cell(column, cell, "is not a number")
            raise BadValue(f"{column} is empty")
        return value

    def _written(self, text: str, column: str) -> Decimal | None:
        readings = _readings(text)
        if not readings:
            if is_placeholder(text.strip("$€£ ")):
                return None
            raise bad_cell(column, text, "is not a number")
        if len(readings) == 2 and readings["."] == readings[","]:
            value = readings["."]
        else:
            mark = self._mark or self._decide(readings, text, column)
            if mark not in readings:
                raise bad_cell(
                    column,
                    text,
                    f"does not fit the decimal {_MARK_NAMES[mark]} that {self._reason}",
                )
            value = readings[mark]
        if _visibly_cut(value, text):
            raise bad_cell(column, text, _CUT)
        return _in_range(value, text, column)

    def _decide(self, readings: dict[str, Decimal], text: str, column: str) -> str:
        if len(readings) == 1:
            return self._settle(next(iter(readings)), f"{quoted(text)} has")
        for cell in self._cells():
            if not isinstance(cell, Exact) and len(marks := _readings(clean(cell))) == 1:
                return self._settle(next(iter(marks)), f"{quoted(cell)} has")
        if self._fallback:
            return self._settle(self._fallback, "--decimal-mark sets")
        if self._usual_mark == "." and not any("," in cell for cell in self._cells()):
            return self._settle(".", f"{quoted(text)} has")
        raise NeedsOption(
            f"{column} {quoted(text)} could be {readings['.']} or {readings[',']},"
            " and no other number in the file shows which mark is the decimal mark; "
            "give --decimal-mark . or --decimal-mark ,",
        )

    def _settle(self, mark: str, reason: str) -> str:
        self._mark, self._reason = mark, reason
        return mark

    def _double(self, cell: Double, column: str) -> Decimal:
        value = Decimal(cell)
        if len(cell) < 15 and _PLAIN(cell):
            return value
        if value.adjusted() >= 15 and _digits(value) > 12:
            raise bad_cell(column, cell, _CUT)
        exponent = int(value.as_tuple().exponent)
        if exponent < -PLACES and value.adjusted() > -PLACES:  # a quotient's endless tail
            return value.quantize(_SMALLEST, context=_WIDE)
        # Digits that ran out before the eighth decimal ran out where assets still have some.
        if exponent > -8 and len(cell) >= 15:
            digits = _digits(value)
            if digits > 16 or (digits == 15 and not self._keeps_16_digits):
                raise bad_cell(column, cell, _CUT.replace("has lost", "may have lost"))
        return _in_range(value, cell, column)

    @cached_property
    def _keeps_16_digits(self) -> bool:
        """Whether the table shows that it was not cut to a spreadsheet's 15 digits."""
        values = (Decimal(cell) for cell in self._cells() if isinstance(cell, Double))
        return any(value.adjusted() >= 8 and _digits(value) == 16 for value in values)
