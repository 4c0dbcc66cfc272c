"""Mirroring Futures fills and positions, and following the service's orders there."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any

import msgspec
from django.conf import settings
from django.db import transaction
from django.db.models import Q, QuerySet, Sum
from django.utils import timezone

from accounts.locks import Lock, lock
from accounts.models import Account
from kraken_gateway.futures.replies import Fill, FuturesOrder
from kraken_gateway.records import Reply
from settlement.jobs.registry import Postpone
from settlement.mirror.evidence import keep_reply
from settlement.mirror.feeds import RETRY_REFUSED
from settlement.orders.connection import Futures, has_futures_key
from settlement.orders.models import FuturesFill, FuturesPosition, Order, OrderFeed, Venue
from settlement.orders.order_status import CLOCK_MARGIN, MAX_PAGES, amend, reading

FILLS_PER_PAGE = 100
_OPEN = {"placement": Order.Placement.PLACED, "status": "open", "live": True}
_TICK = timedelta(milliseconds=1)


def poll_futures(account: Account) -> datetime | None:
    if not has_futures_key(account):
        return None
    with reading(account, Venue.FUTURES) as feed, Futures(account) as futures:
        _read_positions(account, futures)
        # Open orders before fills, so that an order found gone has all its fills mirrored.
        listing = (
            read_open(account, futures)
            if account.orders.filter(venue=Venue.FUTURES).exists()
            else None
        )
        listed_at, read_number = futures.key_lease.began_at, futures.key_lease.read_number
        resumed = feed.cursor is not None  # then the newest fills were read before the listing
        _read_fills(feed, futures)
        if listing and not resumed:
            _end_unlisted(account, listing, listed_at, read_number)
    return timezone.now() + RETRY_REFUSED if feed.refusal else None


def latest_positions(account: Account) -> QuerySet[FuturesPosition]:
    newest = account.futures_positions.order_by("symbol", "-id").distinct("symbol")
    return account.futures_positions.filter(pk__in=newest.values("pk"))


def read_open(account: Account, futures: Futures) -> Reply[list[FuturesOrder]]:
    reply = futures.open_orders()
    with transaction.atomic():
        lock(account, Lock.ORDERS)
        listed = {found.client_id: found for found in reply.value if found.client_id}
        ours = account.orders.filter(venue=Venue.FUTURES, client_id__in=listed)
        for order in ours.filter(changed_number__lt=futures.key_lease.read_number):
            found = listed[order.client_id]
            prices = {"limit_price": found.limit_price or None, "stop_price": found.stop_price}
            sizes = {"quantity": found.size or order.quantity, "filled": found.filled}
            amend(order, reply, order_id=found.order_id, **_OPEN, **prices, **sizes)
    return reply


def read_fill_page(
    account: Account,
    futures: Futures,
    before: datetime | None,
) -> tuple[list[Fill], datetime | None]:
    """Mirror one page, newest first. Also gives what to ask for next; None after the last page."""
    reply = futures.fills(before)
    _store_fills(account, reply.value, reply)
    if len(reply.value) < FILLS_PER_PAGE:
        return reply.value, None
    oldest = min(fill.time for fill in reply.value)
    # Pages overlap, since the end of one may fall among fills that share a millisecond.
    return reply.value, oldest + _TICK if before is None or oldest + _TICK < before else min(
        oldest,
        before - _TICK,
    )


def _read_fills(feed: OrderFeed, futures: Futures) -> None:
    # the clock may have stepped back
    read_until = feed.complete_until and min(feed.complete_until, timezone.now())
    start = read_until and read_until - timedelta(seconds=settings.POLL_OVERLAP_SECONDS)
    if feed.cursor is None:
        feed.window_end = timezone.now()
    for _ in range(MAX_PAGES):
        _, feed.cursor = read_fill_page(feed.account, futures, feed.cursor)
        if feed.cursor is None or (start and feed.cursor < start):
            feed.complete_until, feed.window_end, feed.cursor = feed.window_end, None, None
            return
        feed.save()
    raise Postpone(timezone.now(), "More pages are waiting.")


@transaction.atomic
def _store_fills(account: Account, fills: Sequence[Fill], reply: Reply[Any]) -> None:
    held = account.futures_fills.filter(fill_id__in=[fill.fill_id for fill in fills])
    known = set(held.values_list("fill_id", flat=True))
    if new := [fill for fill in fills if fill.fill_id not in known]:
        evidence = keep_reply(account, reply)
        rows = [
            FuturesFill(account=account, evidence=evidence, **msgspec.structs.asdict(fill))
            for fill in new
        ]
        FuturesFill.objects.bulk_create(rows, ignore_conflicts=True)
        lock(account, Lock.ORDERS)
        for order in account.orders.filter(
            venue=Venue.FUTURES,
            client_id__in={fill.client_id for fill in new},
        ):
            if not order.order_id:
                order_id = next(fill.order_id for fill in new if fill.client_id == order.client_id)
                amend(order, reply, order_id=order_id, **_OPEN)
            amend(order, reply, **_progress(order))


def _progress(order: Order) -> dict[str, Any]:
    named = Q(client_id=order.client_id) | Q(order_id=order.order_id)
    mirrored = order.account.futures_fills.filter(named).aggregate(total=Sum("size"))["total"]
    filled = max(mirrored or Decimal(0), order.filled)
    return {"filled": filled} | (
        {"status": "closed", "live": False} if filled >= order.quantity else {}
    )


@transaction.atomic
def _end_unlisted(
    account: Account,
    listing: Reply[list[FuturesOrder]],
    listed_at: datetime,
    read_number: int,
) -> None:
    lock(account, Lock.ORDERS)
    older = account.orders.filter(venue=Venue.FUTURES, live=True, changed_number__lt=read_number)
    # A new order can be held for a moment before it is listed.
    settled = older.exclude(changed_at__range=(listed_at - CLOCK_MARGIN, listed_at + CLOCK_MARGIN))
    for order in settled.exclude(client_id__in=[found.client_id for found in listing.value]):
        amend(order, listing, **({"status": "canceled", "live": False} | _progress(order)))


def _read_positions(account: Account, futures: Futures) -> None:
    reply = futures.open_positions()
    known = {row.symbol: (row.size, row.price) for row in latest_positions(account)}
    current: dict[str, tuple[Decimal, Decimal | None]] = dict.fromkeys(known, (Decimal(0), None))
    for held in reply.value:
        current[held.symbol] = (
            held.size.copy_negate() if held.side == "short" else held.size,
            held.price,
        )
    if changed := {symbol: now for symbol, now in current.items() if known.get(symbol) != now}:
        evidence, seen_at = keep_reply(account, reply), futures.key_lease.began_at
        FuturesPosition.objects.bulk_create(
            FuturesPosition(
                account=account,
                evidence=evidence,
                symbol=symbol,
                size=size,
                price=price,
                seen_at=seen_at,
            )
            for symbol, (size, price) in changed.items()
        )
