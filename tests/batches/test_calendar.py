from datetime import UTC, date, datetime, time
from itertools import islice

import pytest

from settlement.batches.calendar import Calendar

EVERY_DAY = range(1, 8)


def following(calendar, start, count):
    instants = calendar.cut_offs_after(datetime.fromisoformat(start).replace(tzinfo=UTC))
    return [f"{instant:%m-%d %H:%M}" for instant in islice(instants, count)]


def test_a_cut_off_keeps_its_local_time_across_a_clock_change():
    calendar = Calendar("America/New_York", [time(16)], [1, 2, 3, 4, 5])

    assert following(calendar, "2027-03-12", 2) == ["03-12 21:00", "03-15 20:00"]


def test_a_skipped_time_falls_once_and_a_repeated_one_counts_once():
    calendar = Calendar("Europe/London", [time(1, 30), time(2, 30)], EVERY_DAY)

    assert following(calendar, "2027-03-28", 2) == ["03-28 01:30", "03-29 00:30"]
    assert following(calendar, "2027-10-31", 3) == ["10-31 00:30", "10-31 02:30", "11-01 01:30"]


def test_weekdays_are_local():
    assert following(Calendar("Asia/Tokyo", [time(8)], [1]), "2026-12-01", 1) == ["12-06 23:00"]


@pytest.mark.parametrize(
    ("name", "day", "is_open"),
    [
        ("fed", date(2027, 7, 5), False),
        ("fed", date(2027, 12, 24), True),
        ("nyse", date(2027, 12, 24), False),
        ("ecb", date(2027, 3, 29), False),
        ("lse", date(2027, 8, 30), False),
    ],
)
def test_holidays(name, day, is_open):
    assert Calendar("UTC", [], EVERY_DAY, [name]).is_open(day) == is_open
