"""Placing up to 15 Spot orders on one pair, over REST or WebSocket."""

from collections.abc import Callable, Sequence
from datetime import timedelta
from decimal import Decimal, localcontext
from functools import cached_property
from typing import Any

import msgspec
from django.conf import settings
from django.db import transaction
from django.db.models import Q
from django.utils import timezone

from accounts.locks import Lock, lock
from accounts.models import Account
from kraken_gateway import records
from kraken_gateway.endpoints import ENDPOINTS
from kraken_gateway.errors import Refused
from kraken_gateway.fields import WIDE, ZERO
from kraken_gateway.orders.checks import check_orders
from kraken_gateway.orders.order import Order as Terms
from kraken_gateway.orders.socket import OrderSocket, SocketToken
from settlement.instructions.kinds.orders import guards
from settlement.instructions.kinds.orders.base import (
    DEADLINE,
    DONE,
    NOT_DONE,
    REFUSED,
    UNKNOWN,
    CannotTell,
    Result,
    result,
    verdict,
)
from settlement.instructions.kinds.orders.limits import LimitedOrders
from settlement.instructions.lifecycle import Outcome
from settlement.instructions.models import Instruction, State
from settlement.jobs.queue import wake
from settlement.mirror.connection import Kraken
from settlement.mirror.key_lease import ATTENDED
from settlement.mirror.reference import names_for
from settlement.orders import spot
from settlement.orders.listings import find_pair
from settlement.orders.models import Order, Venue
from settlement.orders.order_status import amend
from settlement.orders.quotes import fresh_quote, read_spot_quote

# from a clock that runs faster than this, Kraken refuses the deadline
MAX_CLOCK_LEAD = timedelta(minutes=1)
Placement = Order.Placement
_OUTCOMES: dict[str, str] = {Placement.PLACED: DONE, Placement.REFUSED: REFUSED}


def appraise(account: Account, symbol: str, orders: Sequence[Terms]) -> list[guards.Appraisal]:
    quote = fresh_quote(account, Venue.SPOT, symbol)
    if not (quote and quote.price and quote.rate):
        raise guards.Unpriceable(
            f"Kraken gives no price for {symbol} in {account.reporting_currency}",
        )
    return guards.appraise_spot(
        orders,
        msgspec.convert(quote.market, records.OrderBook),
        quote.price,
        quote.rate,
    )


def spends(
    account: Account,
    pair: records.Pair,
    appraisals: Sequence[guards.Appraisal],
) -> dict[str, Decimal]:
    """A sell spends the base asset, and a buy the quote asset."""
    names, appraisals = names_for(account), guards.with_closes(appraisals)
    with localcontext(WIDE):
        sold = sum((each.base_amount for each in appraisals if each.side == "sell"), ZERO)
        paid = sum((each.quote_amount for each in appraisals if each.side == "buy"), ZERO)
    return {names.asset(pair.base): sold, names.asset(pair.quote): paid}


class SpotOrders(LimitedOrders):
    _token: SocketToken | None = None

    @cached_property
    def _pair(self) -> records.Pair:
        pair = find_pair(self.account, self.figures["pair"])
        assert pair is not None  # listings are never deleted
        return pair

    def moved(self) -> str | None:
        if (channel := self.account.policy.order_channel) != self.figures["channel"]:
            return (
                f"The orders were checked for {self.figures['channel']},"
                f" and the account now uses {channel}."
            )
        return super().moved()

    def repeats(self, earlier: Instruction) -> bool:
        """The parts of one request hold different orders."""
        return bool(
            earlier.figures["pair"] == self.figures["pair"]
            and earlier.figures["request"] != self.figures["request"],
        )

    def why_silence_proves_nothing(self) -> str | None:
        return super().why_silence_proves_nothing() or self.hidden_by_key()

    def appraise(self) -> list[guards.Appraisal]:
        return appraise(self.account, self.figures["pair"], _orders_in(self.figures))

    def appraise_request(self) -> list[guards.Appraisal]:
        parts = self.account.instructions.filter(
            kind=Instruction.Kind.SPOT_ORDERS,
            figures__request=self.figures["request"],
        ).exclude(state__in=[State.REJECTED, State.CANCELLED, State.VOID, State.FAILED])
        figures = {part.figures["part"]: part.figures for part in [*parts, self.instruction]}
        orders = [order for _, part in sorted(figures.items()) for order in _orders_in(part)]
        return appraise(self.account, self.figures["pair"], orders)

    def waiting_parts(self) -> Q:
        return Q(state=State.AWAITING_APPROVAL, figures__request=self.figures["request"])

    def spends(self) -> dict[str, Decimal]:
        return spends(self.account, self._pair, self.appraise_request())

    def read_prices(self) -> None:
        with Kraken(None, ATTENDED) as kraken:
            read_spot_quote(self.account, kraken, self._pair)

    def refresh(self) -> None:
        if problems := check_orders(_orders_in(self.figures), self._pair, self.figures["channel"]):
            raise Refused(f"its listing has changed: {'; '.join(problems)}")
        with self.kraken() as kraken:
            if self.figures["channel"] == "websocket":
                self._token = kraken.socket_token().value
            read_spot_quote(self.account, kraken, self._pair)

    def send(self, commit_as_sending: Callable[[], None]) -> Outcome:
        orders = _orders_in(self.figures)
        with self.kraken(commit_as_sending) as kraken:
            if self._token is None:
                self.deadline = timezone.now() + DEADLINE
                reply = kraken.add_orders(self._pair, orders, deadline=self.deadline)
            else:
                with OrderSocket(settings.KRAKEN_WS_URL, self._token) as socket:
                    self.deadline = timezone.now() + DEADLINE
                    # the turn commits it as sending
                    with kraken.key_lease.take(ENDPOINTS["AddOrderBatch"]):
                        reply = socket.add_orders(self._pair, orders, deadline=self.deadline)
        return verdict(self._record(reply), reply)

    def look_up(self) -> list[Result]:
        assert self.instruction.sent_at is not None
        with self.kraken() as kraken:
            # In this order, or an order that closes between the two reads is missed.
            listed = spot.read_open(self.account, kraken)
            listed += spot.read_closed(
                self.account,
                kraken,
                since=self.instruction.sent_at - MAX_CLOCK_LEAD,
            )
        results = []
        for order, said in zip(self.rows(), self._ids_in_reply(), strict=True):
            if len(ids := {found.order_id for found in listed if spot.is_same(order, found)}) > 1:
                raise CannotTell(
                    f"Kraken lists {' and '.join(sorted(ids))} under the name of one order.",
                )
            if said and order.placement == Placement.WAITING and self.instruction.first_read_at:
                raise CannotTell(
                    f"Kraken's reply named order {said}, but it does not list that order.",
                )
            results.append(_result(order, NOT_DONE, "no trace at Kraken"))
        return results

    def _ids_in_reply(self) -> list[str]:
        return [each["order_id"] for each in self.instruction.result.get("results", [])] or [
            "",
        ] * self.rows().count()

    @transaction.atomic
    def _record(self, reply: records.Reply[list[records.OrderResult]]) -> list[Result]:
        lock(self.account, Lock.ORDERS)
        results = []
        for order, row in zip(self.rows(), reply.value, strict=True):
            if row.outcome == "placed" and not order.order_id:  # else polling has seen it first
                amend(
                    order,
                    reply,
                    placement=Placement.PLACED,
                    order_id=row.order_id,
                    status="pending",
                    live=True,
                )
            elif row.outcome == "refused" and not order.order_id:
                amend(order, reply, placement=Placement.REFUSED, reason=row.error)
            results.append(
                _result(order, UNKNOWN, row.error or "no answer")
                | {"order_id": order.order_id or row.order_id},
            )
        wake(self.account, "orders.spot")
        return results


def _result(order: Order, otherwise: str, reason: str) -> Result:
    if outcome := _OUTCOMES.get(order.placement):
        return result(outcome, order.order_id, order.client_id, order.reason)
    return result(otherwise, "", order.client_id, reason)


def _orders_in(figures: dict[str, Any]) -> list[Terms]:
    return msgspec.convert(figures["orders"], list[Terms])
