from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

seeded = settings(derandomize=True, deadline=None, database=None)


def books(*, fees=(), times=()):
    rows = [("2026-03-14", fee) for fee in fees] + [(time, "") for time in times]
    return "time;symbol;side;qty;price;fee\n" + "".join(
        f"{time};BTC/USD;buy;1;1;{fee}\n" for time, fee in rows
    )


@pytest.mark.parametrize(
    ("written", "value"),
    [
        ("1,234.5", "1234.5"),
        ("1.234,5", "1234.5"),
        ("1.234.567", "1234567"),
        ("1\u202f234,567", "1234.567"),
        ("1\u2019234.50", "1234.5"),
        ("12,34,567.8", "1234567.8"),
        ("0,123", "0.123"),
        (".5", "0.5"),
        ("+5", "5"),
        ("\u22125.25", "-5.25"),
        ("5.25-", "-5.25"),
        ("($1,200.00)", "-1200"),
        ("-$5", "-5"),
        ("5,25 €", "5.25"),
        ("8.9757E-06", "0.0000089757"),
        ("1,5e3", "1500"),
        ("6.159233548098783E+12", "6159233548098.783"),
        ("'0.50", "0.5"),
        ("0.10000000000000000000000", "0.1"),
        ("99999999999999999999.999999999999999999", "99999999999999999999.999999999999999999"),
    ],
)
def test_number_spellings(files, written, value):
    assert files.rows(books(fees=[written]))[0].fee == Decimal(value)


@pytest.mark.parametrize(
    ("written", "cause"),
    [
        *(
            (text, "is not a number")
            for text in ("NaN", "inf", "1_000", "1,23,4", "--5", "(-5)", "5%", "1 2", "1$2")
        ),
        ("1" + "0" * 20, "more than 20 digits"),
        ("0." + "0" * 18 + "1", "more than 20 digits"),
        ("1E-999", "more than 20 digits"),
        ("6.15923E+12", "has lost digits"),
        ("123456789012345000", "has lost digits"),
        ("1.234", "--decimal-mark"),
        ("1,234", "--decimal-mark"),
    ],
)
def test_doubtful_numbers_are_refused(files, written, cause):
    assert cause in str(files.refusal(books(fees=[written])))


@pytest.mark.parametrize(("later", "value"), [("0.5", "1.234"), ("0,5", "1234")])
def test_a_later_number_settles_the_decimal_mark(files, later, value):
    assert files.rows(books(fees=["1.234", "7", later]))[0].fee == Decimal(value)


def test_the_option_settles_the_decimal_mark(files):
    assert files.rows(books(fees=["1.234"]), decimal_mark=",")[0].fee == 1234


def test_a_comma_separated_file_has_decimal_points_unless_a_number_has_a_comma(files):
    assert files.rows(books(fees=["1.234"]).replace(";", ","))[0].fee == Decimal("1.234")
    assert "--decimal-mark" in str(
        files.refusal(books(fees=["1.234", '"1,234"']).replace(";", ",")),
    )


def test_mixed_decimal_marks_are_refused(files):
    assert 'line 3: fee "0,5" does not fit the decimal point' in str(
        files.refusal(books(fees=["0.5", "0,5"])),
    )


@seeded
@given(
    units=st.lists(st.integers(-(10**20) + 1, 10**20 - 1), min_size=1, max_size=5),
    places=st.integers(1, 18),
    marks=st.sampled_from(
        [(".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", "\xa0")],
    ),
    negative=st.sampled_from(["-{}", "({})", "{}-", "\u2212{}"]),
)
def test_any_number_survives_any_locale(files, units, places, marks, negative):
    values = [*(Decimal(f"{unit}E-{places}") for unit in units), Decimal("0.5")]
    spelling = str.maketrans({".": marks[0], ",": marks[1]})
    fees = [
        (negative if value < 0 else "{}").format(f"{value.copy_abs():,f}".translate(spelling))
        for value in values
    ]
    assert [book.fee for book in files.rows(books(fees=fees))] == values


@pytest.mark.parametrize(
    "written",
    [
        "2026-03-14T21:30:00Z",
        "2026-03-14T23:30:00.000+02:00",
        "2026-03-14 21:30:00 UTC",
        "2026-03-14 16:30 -0500",
        "2026/3/14 21:30",
        "14/03/2026 21:30:00",
        "3/14/26 9:30 PM",
        "14.03.2026 21.30.00",
        "14-Mar-26 21:30",
        "March 14th, 2026 at 9:30\u202fpm",
        "Sat, 14 Mar 2026 22:30:00 GMT+1",
        "20260314-21:30:00.000",
        "20260314T213000Z",
        "20260314213000",
        "1773523800",
        "1773523800.0000",
        "1773523800000",
        "1773523800000000000",
        "46095.8958333333",
    ],
)
def test_time_spellings(files, written):
    (book,) = files.rows(books(times=[written]))
    assert (book.time, book.time_is_date) == (datetime(2026, 3, 14, 21, 30, tzinfo=UTC), False)


@pytest.mark.parametrize(
    ("written", "cause"),
    [
        ("03/04/2026", "--date-order dmy"),
        ("26-03-14", "--date-order dmy"),
        ("2026-02-30 10:00:00", "is not a date"),
        ("2026-03-14 13:00 PM", "is not a date"),
        ("2026-03-14 0.25", "is not a date"),
        ("2026-03-14-05:00", "is not a date"),
        ("1.77352E+12", "is not a date"),
        ("1970-01-01 00:00:00", "is not in the years"),
        ("2026-03-29 02:30:00", "does not exist in Europe/Berlin"),
        ("2026-10-25 02:30:00", "happens twice in Europe/Berlin"),
        ("2026-03-14 10:00 EST", "--time-zone"),
    ],
)
def test_doubtful_times_are_refused(files, written, cause):
    assert cause in str(files.refusal(books(times=[written]), time_zone="Europe/Berlin"))


def test_the_zones_own_abbreviation_settles_a_repeated_hour(files):
    rows = files.rows(
        books(times=["2026-10-25 02:30 CEST", "2026-10-25 02:30 CET"]),
        time_zone="Europe/Berlin",
    )
    assert [book.time.hour for book in rows] == [0, 1]


def test_a_date_alone_is_the_start_of_the_local_day(files):
    (book,) = files.rows(books(times=["14 Mar 2026"]), time_zone="Asia/Tokyo")
    assert (book.time, book.time_is_date) == (datetime(2026, 3, 13, 15, tzinfo=UTC), True)


def test_date_order_comes_from_the_whole_file_or_the_option(files):
    assert files.rows(books(times=["03/04/2026", "13/04/2026"]))[0].time.month == 4
    assert files.rows(books(times=["03/04/2026", "04/13/2026"]))[0].time.month == 3
    assert files.rows(books(times=["03/04/2026"]), date_order="mdy")[0].time.month == 3
    assert "line 3" in str(files.refusal(books(times=["13/04/2026", "04/13/2026"])))


@seeded
@given(
    seconds=st.lists(st.integers(0, 80 * 365 * 86400), max_size=5),
    spelling=st.sampled_from(
        ["%Y-%m-%d %H:%M:%S", "%d/%m/%Y %H:%M:%S", "%m/%d/%y %I:%M:%S %p", "%d %B %Y, %H:%M:%S"],
    ),
)
def test_any_time_survives_any_spelling(files, seconds, spelling):
    start = datetime(2013, 1, 31, tzinfo=UTC)
    times = [start + timedelta(seconds=count) for count in (*seconds, 0)]
    assert [
        book.time for book in files.rows(books(times=[f"{time:{spelling}}" for time in times]))
    ] == times
