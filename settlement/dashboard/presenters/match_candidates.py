"""What a person might match by hand.

These are the likeliest trades for a book row, and the likeliest book rows for a trade.
"""

from datetime import datetime, timedelta
from typing import Any, NamedTuple

from django.db.models import QuerySet

from accounts.models import Account
from settlement.imports.models import BookRow
from settlement.mirror.models import Trade
from settlement.reconcile.models import Break, Kind

OFFERED = 8
_REACH = timedelta(days=3)
_EACH_WAY = 200  # records looked at on either side in time, however busy the day was


class Candidate(NamedTuple):
    trade: Trade
    unbooked: bool  # the checks found no row for it


def trades_for(row: BookRow) -> list[Candidate]:
    """Trades that another row claims by id are left out."""
    account = row.account
    counting = account.trades.in_force()
    unbooked = {one.refs[0] for one in _unmatched(account, Kind.MISSING_IN_BOOKS, row.time)}
    near = {*_nearest(counting, "executed_at", row.time), *counting.filter(trade_id__in=unbooked)}
    alike = [trade for trade in near if _resembles(row, trade)]
    claims = account.book_rows.filter(
        current=True,
        trade_id__in=[trade.trade_id for trade in alike],
    )
    by_other_rows = claims.exclude(trade_id="").exclude(pk=row.pk)
    taken = set(by_other_rows.values_list("trade_id", flat=True)) - unbooked
    free = [
        Candidate(trade, trade.trade_id in unbooked)
        for trade in alike
        if trade.trade_id not in taken
    ]
    return sorted(free, key=lambda one: _distance(row, one.trade, one.unbooked))[:OFFERED]


def rows_for(account: Account, trade_id: str) -> list[BookRow]:
    """Among the rows that match no trade."""
    trade = account.trades.current().filter(trade_id=trade_id).first()
    if trade is None:
        return []
    keys = [one.subject for one in _unmatched(account, Kind.MISSING_AT_KRAKEN, trade.executed_at)]
    alike = [
        row
        for row in account.book_rows.filter(current=True, key__in=keys)
        if _resembles(row, trade)
    ]
    return sorted(alike, key=lambda row: _distance(row, trade))[:OFFERED]


def _unmatched(account: Account, kind: Kind, at: datetime) -> list[Break]:
    found = account.breaks.filter(found_by="books", present=True, kind=kind)
    return _nearest(found.only("account", "refs", "subject"), "occurred_at", at)


def _nearest(records: QuerySet[Any], time: str, at: datetime) -> list[Any]:
    earlier = records.filter(**{f"{time}__gte": at - _REACH, f"{time}__lt": at}).order_by(
        f"-{time}",
    )
    later = records.filter(**{f"{time}__gte": at, f"{time}__lte": at + _REACH}).order_by(time)
    return [*earlier[:_EACH_WAY], *later[:_EACH_WAY]]


def _resembles(row: BookRow, trade: Trade) -> bool:
    return row.market == trade.market or row.quantity == trade.quantity


def _distance(row: BookRow, trade: Trade, unbooked: bool = True) -> tuple[Any, ...]:
    unlike = (row.market != trade.market, row.quantity != trade.quantity, row.side != trade.side)
    return *unlike, not unbooked, abs(row.time - trade.executed_at), trade.pk, row.pk
