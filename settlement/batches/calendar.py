"""Cut-off times on a local calendar, as instants."""

from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

CALENDARS = ("fed", "ecb", "nyse", "lse")
LOOK_AHEAD_DAYS = 3660


@dataclass(frozen=True)
class Calendar:
    time_zone: str
    cut_offs: Sequence[time]
    weekdays: Container[int]  # 1 is Monday
    calendars: Sequence[str] = ()
    closed_days: Container[date] = ()

    def cut_offs_after(self, after: datetime) -> Iterator[datetime]:
        """A time that the clocks skip falls as late as they jump.

        One that they repeat counts the first time.
        """
        zone = ZoneInfo(self.time_zone)
        first = after.astimezone(zone).date() - timedelta(days=1)
        for day in (first + timedelta(days=step) for step in range(LOOK_AHEAD_DAYS)):
            if self.is_open(day):
                for instant in sorted(
                    datetime.combine(day, at, zone).astimezone(UTC) for at in self.cut_offs
                ):
                    if instant > after:
                        yield (after := instant)

    def is_open(self, day: date) -> bool:
        closed = day in self.closed_days or any(
            day in _holidays(name, day.year) for name in self.calendars
        )
        return day.isoweekday() in self.weekdays and not closed


@lru_cache(maxsize=64)
def _holidays(calendar: str, year: int) -> frozenset[date]:
    import holidays  # slow to load, and most processes never need it

    if calendar == "fed":
        # The Federal Reserve moves a Sunday holiday to Monday, but stays open on the Friday before
        # a Saturday one.
        days = holidays.country_holidays("US", years=year, categories="government", observed=False)
        return frozenset(day + timedelta(days=day.isoweekday() == 7) for day in days)
    return frozenset(
        holidays.financial_holidays(
            {"ecb": "XECB", "nyse": "XNYS", "lse": "XLON"}[calendar],
            years=year,
        ),
    )
