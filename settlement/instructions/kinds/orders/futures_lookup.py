"""Telling from reads alone what a Futures batch did."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal

from accounts.models import Account
from kraken_gateway.fields import WIDE
from kraken_gateway.futures.batch import Cancel, Edit, Instruction, Send
from kraken_gateway.futures.replies import Fill, FuturesOrder
from kraken_gateway.records import Reply
from settlement.instructions.kinds.orders.base import (
    DONE,
    NOT_DONE,
    REFUSED,
    CannotTell,
    Result,
    result,
)
from settlement.instructions.kinds.orders.futures_steps import targets
from settlement.orders.connection import Futures
from settlement.orders.futures import read_fill_page, read_open
from settlement.orders.order_status import CLOCK_MARGIN, MAX_PAGES, TooManyPages

_REJECTED = ("REJECTED", "OrderRejected")
_CANCELLED = ("CANCELLED", "OrderCancelled")
_IDS_PER_CALL = 50  # they go in the address
_NO_TRACE = "no trace at Kraken"


@dataclass(frozen=True)
class Before:
    """An order just before the batch left."""

    client_id: str
    quantity: Decimal
    filled: Decimal
    limit_price: Decimal | None
    stop_price: Decimal | None


@dataclass(frozen=True)
class Sightings:
    listing: Reply[list[FuturesOrder]]  # the open orders
    events: Sequence[FuturesOrder]
    fills: Sequence[Fill]  # since just before the batch left
    filled_whole: Collection[str]  # the ids of orders that the batch names, whenever they filled
    sent_at: datetime

    def of_send(self, send: Send) -> Result:
        name = send.client_id or ""
        seen = [each for each in (*self.listing.value, *self.events) if each.client_id == name]
        fills = [fill for fill in self.fills if fill.client_id == name]
        if fills or (seen and not any(each.status in _REJECTED for each in seen)):
            return result(DONE, (seen or fills)[0].order_id, name)
        return (
            result(REFUSED, seen[0].order_id, name, "rejected")
            if seen
            else result(NOT_DONE, "", name, _NO_TRACE)
        )

    def of_cancel(self, cancel: Cancel, before: Before) -> Result:
        order_id = cancel.order_id or ""
        if self._open(before):
            return result(NOT_DONE, order_id, before.client_id, "the order is still open")
        traded = any(fill.order_id == order_id for fill in self.fills)
        cancelled = any(
            each.order_id == order_id and each.status in _CANCELLED for each in self.events
        )
        if order_id in self.filled_whole or (traded and not cancelled):
            return result(
                NOT_DONE,
                order_id,
                before.client_id,
                "the order traded, and is no longer open",
            )
        return result(DONE, order_id, before.client_id)

    def of_edit(self, edit: Edit, before: Before) -> Result:
        order_id = edit.order_id or ""
        if edit.trailing_deviation:
            raise CannotTell(
                f"Kraken's reads do not show how far order {order_id} trails."
                " Look at it on Kraken.",
            )
        updates = [
            each
            for each in self.events
            if (each.order_id, each.status) == (order_id, "OrderUpdated")
        ]
        now = self._open(before)
        since = [now] if now else [each for each in updates if each.updated_at >= self.sent_at]
        if any(_shows(edit, before, each) for each in since):
            return result(DONE, order_id, before.client_id)
        traded = any(fill.order_id == order_id for fill in self.fills)
        if _unchanged(edit, before, now) if now else not (updates or traded):
            return result(NOT_DONE, order_id, before.client_id, _NO_TRACE)
        raise CannotTell(
            f"Order {order_id} has changed or traded,"
            " and Kraken does not show whether we edited it.",
        )

    def _open(self, before: Before) -> FuturesOrder | None:
        return next(
            (each for each in self.listing.value if each.client_id == before.client_id),
            None,
        )


def look(
    account: Account,
    futures: Futures,
    steps: Sequence[Instruction],
    sent_at: datetime,
) -> Sightings:
    """What is open comes first, so that an order which ends meanwhile shows in the later reads."""
    names = [step.client_id for step in steps if isinstance(step, Send) and step.client_id]
    events = []
    for start in range(0, len(names), _IDS_PER_CALL):
        events += futures.order_statuses(client_ids=names[start : start + _IDS_PER_CALL]).value
    listing = read_open(account, futures)
    since = sent_at - CLOCK_MARGIN
    fills = _fills(account, futures, since)
    filled_whole = {
        order_id for order_id, order in targets(account, steps).items() if order.status == "closed"
    }
    return Sightings(listing, events + _history(futures, since), fills, filled_whole, sent_at)


def _fills(account: Account, futures: Futures, since: datetime) -> list[Fill]:
    found, before = [], None
    for _ in range(MAX_PAGES):
        page, before = read_fill_page(account, futures, before)
        found += [fill for fill in page if fill.time >= since]
        if before is None or before < since:
            return found
    raise TooManyPages(f"Kraken lists more than {MAX_PAGES} pages of fills since then.")


def _history(futures: Futures, since: datetime) -> list[FuturesOrder]:
    found, cursor = [], None
    for _ in range(MAX_PAGES):
        page = futures.order_history(since=since, cursor=cursor).value
        found += page.rows
        if (cursor := page.next) is None:
            return found
    raise TooManyPages(f"Kraken lists more than {MAX_PAGES} pages of order events since then.")


def _shows(edit: Edit, before: Before, seen: FuturesOrder) -> bool:
    # A relative size is what was left open at the edit, and the order may have traded on either
    # side of that.
    done = (0,) if edit.size_mode == "ABSOLUTE" else (before.filled, seen.filled)
    sized = edit.size is None or any(seen.size == WIDE.add(edit.size, each) for each in done)
    return (
        sized
        and edit.limit_price in (None, seen.limit_price)
        and edit.stop_price in (None, seen.stop_price)
    )


def _unchanged(edit: Edit, before: Before, seen: FuturesOrder) -> bool:
    same_stop = edit.stop_price is None or seen.stop_price == before.stop_price
    return same_stop and (seen.size, seen.limit_price or None) == (
        before.quantity,
        before.limit_price,
    )
