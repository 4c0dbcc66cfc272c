"""Dates and times as people write them. A table has one order of day and month."""

import re
from collections.abc import Callable, Iterator
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from decimal import Context, Decimal
from functools import cached_property
from zoneinfo import ZoneInfo

from settlement.imports.readers.cells import Midnight, clean
from settlement.imports.readers.problems import BadValue, NeedsOption, bad_cell, quoted

YEARS = range(2009, 2100)

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:size]: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, 4, 9)
}
_ORDINAL = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_DATES = [
    re.compile(
        rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?{pattern}(?P<rest>\D.*)?",
        re.ASCII | re.IGNORECASE,
    )
    for pattern in (
        r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?|[a-z]{3,9})(?P=mark)(?P<day>\d\d?)",
        rf"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<second>\d\d?)(?P=mark) ?{_YEAR}",
        rf"{_ORDINAL}\.?[-/ ]?(?P<month>[a-z]{{3,9}})[.,]?[-/ ]?{_YEAR}",
        rf"(?P<month>[a-z]{{3,9}})\.?[-/ ]{_ORDINAL}(?:, ?|[-/ ]){_YEAR}",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
    )
]
_CLOCK = re.compile(
    r"(?:T|,? (?:at |- )?|[_:,]|-(?=.{6}))"  # a dash before hh:mm alone would be an offset
    r"(?!0\.\d\d$)"  # and 0.25 may be a quarter of a day
    r"(?:(?P<hour>\d\d?)(?P<mark>[:.])(?P<minute>\d\d)"
    r"(?:(?P=mark)(?P<second>\d\d)(?:[.,](?P<part>\d{1,9}))?)?"
    r"|(?P<compact>\d{6})(?:\.(?P<compact_part>\d{1,9}))?)"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
    r" ?(?P<zone>[a-z]{1,5})? ?(?:(?P<sign>[-+])(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d))?)?",
    re.ASCII | re.IGNORECASE,
)
_COUNT = re.compile(r"(\d{5}|\d{10}|\d{13}|\d{16}|\d{19})(?:[.,](\d{1,20}))?", re.ASCII)
_COMPACT = re.compile(r"(\d{8})(\d{6})", re.ASCII)
_ISO_MARKS = ("--T::", "-- ::")
_FIRST_YEAR, _END_YEAR = str(YEARS.start), str(YEARS.stop)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SERIAL_ZERO = datetime.combine(date(1899, 12, 30), time())
_WIDE = Context(prec=50)
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first"}


class _Unclear(Exception):
    """The cause, to follow the column and the cell in a message."""


def _split(text: str) -> dict[str, str] | None:
    for pattern in _DATES:
        if match := pattern.fullmatch(text):
            return match.groupdict("")
    return None


def _tidy(cell: str) -> str:
    return " ".join(clean(cell).split())


def _evident_order(parts: dict[str, str]) -> str | None:
    first, second = int(parts["first"]), int(parts["second"])
    return "dmy" if second <= 12 < first <= 31 else "mdy" if first <= 12 < second <= 31 else None


def _time_of_day(clock: re.Match[str]) -> time:
    digits = clock["compact"] or f"{clock['hour']:0>2}{clock['minute']}{clock['second'] or '00'}"
    hour = int(digits[:2])
    if clock["half"]:
        if not 1 <= hour <= 12:
            raise ValueError(hour)
        hour = hour % 12 + (12 if clock["half"] in "pP" else 0)
    part = clock["part"] or clock["compact_part"] or ""
    return time(hour, int(digits[2:4]), int(digits[4:]), int(part[:6].ljust(6, "0")))


def join(date_cell: str, time_cell: str) -> str:
    """One cell from separate date and time columns."""
    day, clock = _tidy(date_cell), _tidy(time_cell)
    if not clock:
        return day
    if not day or _split(clock) or (len(clock) >= 10 and _COUNT.fullmatch(clock)):
        return time_cell
    if (parts := _split(day)) and not parts["rest"].strip("T 0:."):
        day = day.removesuffix(parts["rest"])
    return f"{day} {clock}"


class Times:
    def __init__(self, cells: Callable[[], Iterator[str]], *, zone: str, order: str | None) -> None:
        """Each call of `cells` goes through all the times in the table, from the top."""
        self._cells = cells
        self._zone: tzinfo = UTC if zone == "UTC" else ZoneInfo(zone)
        self._order = order
        self._reason = "--date-order sets"

    def read(self, cell: str) -> tuple[datetime, bool]:
        """The time in UTC, and whether only a date was given."""
        if cell[4:17:3] in _ISO_MARKS and _FIRST_YEAR < cell < _END_YEAR:
            try:
                moment = datetime.fromisoformat(cell)
                if moment.tzinfo is UTC:
                    return moment, False
                in_utc = moment.astimezone(UTC) if moment.tzinfo else self._from_local(moment)
                return in_utc, False
            except (ValueError, _Unclear):
                pass  # the long way reads it, or says why not
        try:
            moment, is_date = self._written(cell)
        except _Unclear as error:
            raise bad_cell("time", cell, str(error)) from None
        except BadValue:
            raise
        except (ValueError, OverflowError, KeyError):
            raise bad_cell("time", cell, "is not a date and time") from None
        if moment.year not in YEARS:
            raise bad_cell("time", cell, f"is not in the years {YEARS[0]} to {YEARS[-1]}")
        return moment, is_date

    def exact(self, cell: str) -> datetime:
        moment, is_date = self.read(cell)
        if is_date and not isinstance(cell, Midnight):
            raise bad_cell("time", cell, "has no time of day")
        return moment

    def _written(self, cell: str) -> tuple[datetime, bool]:
        text = _tidy(cell)
        if not text:
            raise BadValue("time is empty")
        if count := _COUNT.fullmatch(text):
            return self._counted(count[1], count[2] or "0")
        parts = _split(
            f"{compact[1]}T{compact[2]}" if (compact := _COMPACT.fullmatch(text)) else text,
        )
        if parts is None:
            if _CLOCK.fullmatch(f" {text}") or re.fullmatch(r"\d\d:\d\d[.,]\d", text):
                raise _Unclear("has no date; a spreadsheet may have dropped it when saving")
            raise ValueError(text)
        day = self._date(parts, text)
        if not parts["rest"]:
            start = datetime.combine(day, time(), self._zone).astimezone(UTC)
            return start, not (isinstance(cell, Midnight) and self._has_times_of_day)
        if clock := _CLOCK.fullmatch(parts["rest"]):
            return self._zoned(datetime.combine(day, _time_of_day(clock)), clock), False
        raise ValueError(text)

    def _counted(self, whole: str, part: str) -> tuple[datetime, bool]:
        """A spreadsheet's count of days, or Unix time in a unit that its length tells."""
        count = Decimal(f"{whole}.{part}")
        if len(whole) > 5:
            microseconds = round(count.scaleb(16 - len(whole), _WIDE))
            return _EPOCH + timedelta(microseconds=microseconds), False
        local = _SERIAL_ZERO + timedelta(milliseconds=round(_WIDE.multiply(count, 86_400_000)))
        return self._from_local(local), not int(part) and not self._has_times_of_day

    def _date(self, parts: dict[str, str], text: str) -> date:
        year = int(parts["year"]) + (2000 if len(parts["year"]) == 2 else 0)
        if "first" not in parts:
            month = parts["month"].lower()
            return date(year, int(month) if month.isdigit() else _MONTHS[month], int(parts["day"]))
        if not self._order and parts["mark"] == "-" and len(parts["year"]) == 2:
            raise NeedsOption(
                f"time {quoted(text)} could begin with the day, the month or the year; "
                "give --date-order dmy or --date-order mdy, or write years in full",
            )
        first, second = int(parts["first"]), int(parts["second"])
        if first == second or min(first, second) > 12:
            return date(year, first, second)
        order = self._order or self._decide(parts, text)
        if _evident_order(parts) not in (order, None):
            raise _Unclear(f"does not fit the order, {_ORDER_NAMES[order]}, that {self._reason}")
        return date(year, second, first) if order == "dmy" else date(year, first, second)

    def _decide(self, parts: dict[str, str], text: str) -> str:
        for cell in self._cells():
            other = _split(_tidy(cell))
            if other and "first" in other and (order := _evident_order(other)):
                self._order, self._reason = order, f"{quoted(cell)} has"
                return order
        if parts["mark"] == ".":  # no locale puts the month first between dots
            self._order, self._reason = "dmy", f"{quoted(text)} has"
            return "dmy"
        raise NeedsOption(
            f"time {quoted(text)} is ambiguous: no date in the file tells the day from the month; "
            "give --date-order dmy or --date-order mdy",
        )

    def _zoned(self, local: datetime, clock: re.Match[str]) -> datetime:
        name = (clock["zone"] or "").upper()
        if name in ("Z", "UTC", "GMT") or (clock["sign"] and not name):
            offset = timedelta(hours=int(clock["hours"] or 0), minutes=int(clock["minutes"] or 0))
            zone = timezone(-offset if clock["sign"] == "-" else offset)
            return local.replace(tzinfo=zone).astimezone(UTC)
        if not name:
            return self._from_local(local)
        # Abbreviations are not unique (CST, IST), so one counts only as the chosen zone's own.
        for fold in (0, 1):
            moment = local.replace(tzinfo=self._zone, fold=fold)
            if moment.tzname() == name and not clock["sign"]:
                return moment.astimezone(UTC)
        raise _Unclear(
            (
                f"names a zone that is not {self._zone} on that day; give its --time-zone,"
                " or write an offset"
            ),
        )

    def _from_local(self, local: datetime) -> datetime:
        moment = datetime.combine(local, local.time(), self._zone)
        if self._zone is UTC:
            return moment
        before = moment.utcoffset() or timedelta()
        after = moment.replace(fold=1).utcoffset() or timedelta()
        if before != after:
            fault = "happens twice" if before > after else "does not exist"
            raise _Unclear(
                (
                    f"{fault} in {self._zone}, as the clocks change;"
                    " write its offset or check --time-zone"
                ),
            )
        return moment.astimezone(UTC)

    @cached_property
    def _has_times_of_day(self) -> bool:
        return any(
            ":" in cell or re.fullmatch(r"\d{5}[.,]0*[1-9]\d*", cell) for cell in self._cells()
        )
