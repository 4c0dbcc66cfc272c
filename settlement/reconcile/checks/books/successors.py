"""Finding the row that took a withdrawn row's place, where the correction changed the row's
identity.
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
from settlement.db import fetch, stream
from settlement.reconcile.matching.orders import Match
from settlement.reconcile.models import Break, Kind, Succession

_FURTHEST = timedelta(hours=26)  # between two time zones
_MAX_TRIES = 100  # per row; a day can have thousands of equal trades
_FIELDS = "time, id, evidence_id, key, market, side, quantity, coalesce(amount, quantity * price)"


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
    """For each of these rows that is no longer in the books, the key of a row sent later that is
    the same booking.

    The later row has the same figures within a day, as when an id or the time zone was corrected. A
    row with no id of its own cannot be corrected in place, so for such a row the same symbol, side
    and time are enough too. No row is the successor of two. `gone` holds the breaks that this run
    no longer finds. `refused` holds the pairs of a row and a successor that have been tried in
    vain.
    """
    lost = _lost(account, keys)
    if not lost:
        return {}
    alike: defaultdict[tuple[object, ...], list[_Booking]] = defaultdict(list)
    wanted = {likeness for row in lost for likeness in row.likenesses()}
    later = stream(
        f"""SELECT {_FIELDS} FROM imports_bookrow WHERE account_id = %(account)s AND current AND id > %(first)s
        AND time BETWEEN %(start)s AND %(end)s ORDER BY time, id""",
        {
            "account": account.pk,
            "first": min(row.id for row in lost),
            "start": min(row.time for row in lost) - _FURTHEST,
            "end": max(row.time for row in lost) + _FURTHEST,
        },
    )
    earlier = dict(account.successions.values_list("successor_key", "withdrawn_key"))
    asked, succeeded = set(keys), set(earlier.values())
    for row in map(_Booking._make, later):
        if row.key not in earlier or earlier[row.key] in asked:
            for likeness in wanted.intersection(row.likenesses()):
                alike[likeness].append(row)
    lacked = account.breaks.filter(found_by="books", present=True, kind=Kind.MISSING_AT_KRAKEN)
    lacked = lacked.exclude(pk__in=gone.values("pk"))
    doubtful = set(lacked.values_list("subject", flat=True))
    first_files = _first_files(account, {row.key for rows in alike.values() for row in rows})
    nearest, found = (
        partial(_nearest, doubtful=doubtful, first_files=first_files, refused=refused),
        {},
    )
    for row in sorted(lost, key=lambda one: (one.key not in succeeded, one.time, one.id)):
        by_figures, by_time = (alike[likeness] for likeness in row.likenesses())
        has_no_id = row.key.lstrip(digits).startswith("row:")
        if successor := nearest(row, by_figures) or (nearest(row, by_time) if has_no_id else None):
            found[row.key] = successor.key
            for likeness in wanted.intersection(successor.likenesses()):
                del alike[likeness][bisect_left(alike[likeness], successor)]
    return found


def traded_then(account: Account, key: str, match: Match) -> bool:
    """Whether Kraken's own time for the successor's trades fits the withdrawn row.

    A match by id compares no time.
    """
    row = account.book_rows.filter(key=key).latest("id")
    value = row.quantity * (row.price or 0) if row.amount is None else row.amount
    same_figures = any((one.quantity, one.value) == (row.quantity, value) for one in match.rows)
    leeway = _FURTHEST if same_figures else timedelta(seconds=account.terms.book_window_seconds)
    return any(
        row.time - leeway <= fill.time <= (row.day_end or row.time) + leeway for fill in match.fills
    )


def vouch_once(account: Account, key: str, successor_key: str, match: Match) -> bool:
    """Record that the successor's trades explain the withdrawn row.

    False if they explain another row already.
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


def _lost(account: Account, keys: list[str]) -> list[_Booking]:
    rows = fetch(
        f"""SELECT {_FIELDS} FROM unnest(%(keys)s::text[]) name, LATERAL (
            SELECT * FROM imports_bookrow WHERE account_id = %(account)s AND key = name
            ORDER BY current DESC, id DESC LIMIT 1
        ) latest WHERE NOT current""",
        {"account": account.pk, "keys": keys},
    )
    return [_Booking(*row) for row in rows]


def _first_files(account: Account, keys: set[str]) -> dict[str, int]:
    rows = fetch(
        """SELECT name, (SELECT min(evidence_id) FROM imports_bookrow WHERE account_id = %(account)s AND key = name)
        FROM unnest(%(keys)s::text[]) name""",
        {"account": account.pk, "keys": list(keys)},
    )
    return dict(rows)


def _nearest(
    row: _Booking,
    in_time_order: list[_Booking],
    doubtful: set[str],
    first_files: dict[str, int],
    refused: set[tuple[str, str]],
) -> _Booking | None:
    """The `doubtful` rows come last, since Kraken has lacked them too.

    New rows come before those sent again.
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
