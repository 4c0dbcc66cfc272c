"""Finding a withdrawn row's successor: the row that took its place under another key.

Suppose that the books have row A, which names trade T-1O by mistake, so Kraken lacks it. The file
is withdrawn and sent again with row B, which names T-10 and has the same figures. B is A's
successor, and A's break can close because T-10 explains it.

T-10 explains nothing if it had a row of its own while A was in the books. The books then had two
bookings where Kraken had one trade, and removing A only hides that.
"""

from bisect import bisect_left
from collections import defaultdict
from datetime import datetime, timedelta
from decimal import Decimal
from functools import partial
from string import digits
from typing import NamedTuple

from django.db.models import QuerySet

from accounts.models import Account
from settlement.db import fetch, fetch_as, sql_file, stream_as
from settlement.imports.models import BookRow
from settlement.reconcile.matching.comparison import Row, quantity_of
from settlement.reconcile.matching.orders import Match
from settlement.reconcile.models import Break, Kind, Succession

_FURTHEST = timedelta(hours=26)  # the most that two time zones can differ
_MAX_TRIES = 100  # per row; a day can have thousands of equal trades

_BOOKED_BESIDE = sql_file(__file__, "booked_beside")
_CONTESTED_ROWS = sql_file(__file__, "contested_rows")
_FIRST_FILES = sql_file(__file__, "first_files")
_LATER_ROWS = sql_file(__file__, "later_rows")
_WITHDRAWN_ROWS = sql_file(__file__, "withdrawn_rows")


class _Booking(NamedTuple):
    time: datetime
    id: int
    evidence_id: int
    key: str
    market: str
    side: str
    quantity: Decimal
    value: Decimal

    def likenesses(self) -> list[tuple[object, ...]]:
        return [
            (self.market, self.side, self.quantity, self.value),
            (self.market, self.side, self.time),
        ]


def successors(
    account: Account,
    keys: list[str],
    gone: QuerySet[Break],
    refused: set[tuple[str, str]],
) -> dict[str, str]:
    """The key of the likeliest successor of each of these rows that is no longer in the books.

    A successor was sent later and has the same figures within a day, as when an id or the time zone
    was corrected. A row with no id of its own cannot be corrected in place, so for such a row the
    same symbol, side and time are enough too. No row is the successor of two rows.

    `gone` holds the breaks that this run no longer finds. `refused` holds the pairs of a row and a
    successor that have been tried in vain.
    """
    withdrawn = fetch_as(_Booking, _WITHDRAWN_ROWS, {"account": account.pk, "keys": keys})
    if not withdrawn:
        return {}
    alike: defaultdict[tuple[object, ...], list[_Booking]] = defaultdict(list)
    wanted = {likeness for row in withdrawn for likeness in row.likenesses()}
    later = stream_as(
        _Booking,
        _LATER_ROWS,
        {
            "account": account.pk,
            "first": min(row.id for row in withdrawn),
            "start": min(row.time for row in withdrawn) - _FURTHEST,
            "end": max(row.time for row in withdrawn) + _FURTHEST,
        },
    )
    earlier = dict(account.successions.values_list("successor_key", "withdrawn_key"))
    asked, succeeded = set(keys), set(earlier.values())
    for row in later:
        if row.key not in earlier or earlier[row.key] in asked:
            for likeness in wanted.intersection(row.likenesses()):
                alike[likeness].append(row)
    lacked = account.breaks.filter(found_by="books", present=True, kind=Kind.MISSING_AT_KRAKEN)
    lacked = lacked.exclude(pk__in=gone.values("pk"))
    doubtful = set(lacked.values_list("subject", flat=True))
    first_files = _first_files(account, {row.key for rows in alike.values() for row in rows})
    nearest = partial(_nearest, doubtful=doubtful, first_files=first_files, refused=refused)
    found = {}
    for row in sorted(withdrawn, key=lambda one: (one.key not in succeeded, one.time, one.id)):
        by_figures, by_time = (alike[likeness] for likeness in row.likenesses())
        has_no_id = row.key.lstrip(digits).startswith("row:")
        if successor := nearest(row, by_figures) or (nearest(row, by_time) if has_no_id else None):
            found[row.key] = successor.key
            for likeness in wanted.intersection(successor.likenesses()):
                del alike[likeness][bisect_left(alike[likeness], successor)]
    return found


def traded_then(account: Account, key: str, match: Match) -> bool:
    """Whether Kraken's own time for the successor's trades fits the withdrawn row.

    This needs a check of its own, because a match by id does not compare times.
    """
    row = account.book_rows.filter(key=key).latest("id")
    value = row.quantity * (row.price or 0) if row.amount is None else row.amount
    same_figures = any((one.quantity, one.value) == (row.quantity, value) for one in match.rows)
    leeway = _FURTHEST if same_figures else timedelta(seconds=account.terms.book_window_seconds)
    return _has_fill_near(row, match, leeway)


def dates_agree(match: Match) -> bool:
    """Whether each row is dated as one of the trades is, in some time zone."""
    return all(_has_fill_near(row, match, _FURTHEST) for row in match.rows)


def _has_fill_near(row: BookRow | Row, match: Match, leeway: timedelta) -> bool:
    earliest, latest = row.time - leeway, (row.day_end or row.time) + leeway
    return any(earliest <= fill.time <= latest for fill in match.fills)


def vouch_once(account: Account, key: str, successor_key: str, match: Match) -> bool:
    """Record that the successor's trades explain the withdrawn row.

    Returns False, and records nothing, if the trades already explain another row.
    """
    trade_ids = [fill.trade_id for fill in match.fills]
    if account.successions.filter(trade_id__in=trade_ids).exclude(withdrawn_key=key).exists():
        return False
    Succession.objects.bulk_create(
        [
            Succession(
                account=account,
                withdrawn_key=key,
                successor_key=successor_key,
                trade_id=one,
            )
            for one in trade_ids
        ],
        update_conflicts=True,  # the trade may have another row by now
        update_fields=["successor_key"],
        unique_fields=["account", "trade_id"],
    )
    return True


def booked_beside(account: Account, key: str, successor_key: str, match: Match) -> bool:
    """Whether the match's trades had a row of their own while the books also held the row `key`.

    `key` is the row that Kraken lacked. `match` holds its successor, which may be a later version
    of that same row.
    """
    fill = match.fills[0]
    window = timedelta(seconds=account.terms.book_window_seconds)
    params = {
        "account": account.pk,
        "key": key,
        "successor": successor_key,
        "trades": [one.trade_id for one in match.fills],
        "order": fill.order_id,
        "quantity": quantity_of(match.fills),
        "market": fill.market,
        "side": fill.side,
        "start": fill.time - window,
        "end": fill.time + window,
    }
    return bool(fetch(_BOOKED_BESIDE, params))


def contested(account: Account, keys: list[str]) -> set[str]:
    """Those of the rows whose trade may have had another row, so that `booked_beside` must look."""
    return {key for (key,) in fetch(_CONTESTED_ROWS, {"account": account.pk, "keys": keys})}


def _first_files(account: Account, keys: set[str]) -> dict[str, int]:
    return dict(fetch(_FIRST_FILES, {"account": account.pk, "keys": list(keys)}))


def _nearest(
    row: _Booking,
    in_time_order: list[_Booking],
    doubtful: set[str],
    first_files: dict[str, int],
    refused: set[tuple[str, str]],
) -> _Booking | None:
    """The best candidate to be the row's successor.

    The `doubtful` rows come last, since Kraken has lacked them too. Among the rest, a new row comes
    before a row that was sent again, and then the nearest in time comes first.
    """
    place = bisect_left(in_time_order, row.time, key=lambda other: other.time)
    near = in_time_order[max(place - _MAX_TRIES, 0) : place + _MAX_TRIES]
    later = [other for other in near if other.id > row.id and other.evidence_id != row.evidence_id]
    fitting = [other for other in later if abs(other.time - row.time) <= _FURTHEST]
    untried = [other for other in fitting if (row.key, other.key) not in refused]

    def rank(other: _Booking) -> tuple[bool, bool, timedelta]:
        return (
            other.key in doubtful,
            first_files[other.key] <= row.evidence_id,
            abs(other.time - row.time),
        )

    return min(untried, key=rank, default=None)
