"""From an order to its fills, and from each Spot fill to its ledger entries."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal

from django.db.models import Q

from accounts.models import Account
from settlement.mirror.models import LedgerEntry
from settlement.orders.models import Order, Venue


@dataclass(frozen=True)
class OrderFill:
    fill_id: str
    time: datetime
    quantity: Decimal
    price: Decimal | None
    ledger_entries: Sequence[LedgerEntry] = ()  # Futures fills have none in the Spot ledger


def fills_of(account: Account, orders: Sequence[Order]) -> dict[int, list[OrderFill]]:
    """Each order's mirrored fills, oldest first, by the order's primary key.

    Any number of orders takes three queries.
    """
    found: dict[int, list[OrderFill]] = {order.pk: [] for order in orders}
    by_id = {order.order_id: order.pk for order in orders if order.order_id}
    spot_trades = account.trades.current().counted().filter(source="spot")
    trades = spot_trades.filter(order_id__in=by_id).order_by("executed_at", "id")
    booked = account.ledger_entries.counted().filter(refid__in=[one.trade_id for one in trades])
    entries = defaultdict(list)
    for entry in booked.order_by("asset", "id"):
        entries[entry.refid].append(entry)
    for trade in trades:
        fill = OrderFill(
            trade.trade_id,
            trade.executed_at,
            trade.quantity,
            trade.price,
            entries[trade.trade_id],
        )
        found[by_id[trade.order_id]].append(fill)
    by_name = {order.client_id: order.pk for order in orders if order.venue == Venue.FUTURES}
    for row in account.futures_fills.filter(
        Q(client_id__in=by_name) | Q(order_id__in=by_id),
    ).order_by("time", "id"):
        owner = by_name.get(row.client_id) or by_id[row.order_id]
        found[owner].append(OrderFill(row.fill_id, row.time, row.size, row.price))
    return found
