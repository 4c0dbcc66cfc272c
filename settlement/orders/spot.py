"""Finding the service's Spot orders at Kraken, and following them to their fills."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from typing import Any

from django.db import transaction
from django.db.models import F, Q, QuerySet, Sum
from django.utils import timezone

from accounts.locks import Lock, lock
from accounts.models import Account
from kraken_gateway.calls.trading import MAX_ORDER_IDS
from kraken_gateway.orders.order import undashed
from kraken_gateway.records import Reply, SpotOrder
from settlement.jobs.queue import wake
from settlement.mirror.connection import Kraken
from settlement.mirror.feeds import RETRY_REFUSED
from settlement.orders.models import Order, Venue
from settlement.orders.order_status import CLOCK_MARGIN, MAX_PAGES, TooManyPages, amend, reading

FOLLOW_EVERY = timedelta(seconds=10)
SEARCH_FOR = timedelta(minutes=10)  # for an order that should exist and has not been seen
_ENDED = ("closed", "canceled", "expired")


def poll_spot_orders(account: Account) -> datetime | None:
    orders = account.orders.filter(venue=Venue.SPOT)
    unseen = list(_with_unseen(orders))
    if not (unseen or orders.filter(live=True).exists()):
        return None
    with reading(account, Venue.SPOT) as feed, Kraken(account) as kraken:
        began_at = timezone.now()
        still_open = [found.order_id for found in read_open(account, kraken)]
        gone = orders.filter(live=True).exclude(order_id__in=still_open)
        read_by_id(account, kraken, list(gone.values_list("order_id", flat=True)))
        if unseen := list(_with_unseen(orders)):
            read_closed(
                account,
                kraken,
                since=min(_search_from(order, feed.complete_until) for order in unseen),
            )
        feed.complete_until = began_at
    return timezone.now() + (RETRY_REFUSED if feed.refusal else FOLLOW_EVERY)


def read_open(account: Account, kraken: Kraken) -> list[SpotOrder]:
    reply = kraken.open_orders()
    note(account, reply.value, reply)
    return reply.value


def read_by_id(account: Account, kraken: Kraken, order_ids: Sequence[str]) -> None:
    for start in range(0, len(order_ids), MAX_ORDER_IDS):
        reply = kraken.query_orders(order_ids[start : start + MAX_ORDER_IDS])
        note(account, reply.value, reply)


def read_closed(account: Account, kraken: Kraken, *, since: datetime) -> list[SpotOrder]:
    found, cursor, end = [], None, timezone.now() + CLOCK_MARGIN
    for _ in range(MAX_PAGES):
        reply = kraken.closed_orders(start=since - CLOCK_MARGIN, end=end, cursor=cursor)
        note(account, reply.value.rows, reply)
        found += reply.value.rows
        if (cursor := reply.value.next) is None:
            return found
    raise TooManyPages(f"Kraken lists more than {MAX_PAGES} pages of closed orders since then.")


def is_same(order: Order, found: SpotOrder) -> bool:
    """By the name that we gave it.

    A conditional close may inherit a userref, but is on the other side.
    """
    if order.client_id:
        return undashed(found.client_id) == undashed(order.client_id)
    return order.userref is not None and (found.userref, found.side) == (order.userref, order.side)


@transaction.atomic
def note(account: Account, listed: Sequence[SpotOrder], reply: Reply[Any]) -> None:
    """Record what a reply shows of our orders.

    The account's other orders are not ours to follow.
    """
    lock(account, Lock.ORDERS)
    for found, order in _ours(account, listed):
        if order.status in _ENDED or found.filled < order.filled:  # an older read that landed later
            continue
        if found.filled > order.filled:
            wake(account, "mirror.spot_trades", "mirror.ledger", "mirror.balances")
        if not order.order_id:
            wake(account, "orders.spot")
        facts = {
            "order_id": found.order_id,
            "status": found.status,
            "filled": found.filled,
            "reason": found.reason,
        }
        amend(
            order,
            reply,
            placement=Order.Placement.PLACED,
            live=found.status not in _ENDED,
            **facts,
        )


def _ours(account: Account, listed: Sequence[SpotOrder]) -> Iterator[tuple[SpotOrder, Order]]:
    orders = account.orders.filter(venue=Venue.SPOT)
    ids = {each for found in listed for each in (found.order_id, found.parent_id) if each}
    known = {order.order_id: order for order in orders.filter(order_id__in=ids)}
    client_ids = [_dashed(found.client_id) for found in listed if found.client_id]
    named = Q(client_id__in=client_ids) | Q(
        userref__in=[found.userref for found in listed if found.userref],
    )
    sought = list(orders.filter(named, order_id=""))
    for found in sorted(listed, key=lambda found: bool(found.parent_id)):
        order = known.get(found.order_id) or next(
            (o for o in sought if not o.order_id and is_same(o, found)),
            None,
        )
        if order is None and found.parent_id in known:
            order = _spawned(known[found.parent_id], found)
        if order:
            known[found.order_id] = order
            yield found, order


def _spawned(parent: Order, found: SpotOrder) -> Order:
    return Order(
        account=parent.account,
        instruction_id=parent.instruction_id,
        parent=parent,
        venue=Venue.SPOT,
        symbol=parent.symbol,
        side=found.side,
        order_type=found.order_type,
        quantity=found.quantity,
        terms=parent.terms.get("close", {}),
        created_at=found.opened_at,
    )


def _with_unseen(orders: QuerySet[Order]) -> QuerySet[Order]:
    """Those that are untraced, or have fills whose conditional close we have yet to see."""
    recent = orders.filter(changed_at__gte=timezone.now() - SEARCH_FOR)
    lacks_close = Q(terms__has_key="close", filled__gt=F("closing"))
    recent = recent.alias(closing=Sum("closes__quantity", default=0))
    return recent.filter(lacks_close | Q(placement=Order.Placement.UNTRACED))


def _search_from(order: Order, last_poll: datetime | None) -> datetime:
    """The time from which to search Kraken's orders.

    A conditional close dates from a fill since about the last poll. An untraced order dates from
    its request.
    """
    since = (
        max(order.created_at, last_poll - SEARCH_FOR)
        if order.order_id and last_poll
        else order.created_at
    )
    # the clock has stepped back
    return since if since <= timezone.now() else timezone.now() - SEARCH_FOR


def _dashed(client_id: str) -> str:
    bare = undashed(client_id)
    return "-".join((bare[:8], bare[8:12], bare[12:16], bare[16:20], bare[20:]))
