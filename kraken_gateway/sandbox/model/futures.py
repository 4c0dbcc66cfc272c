"""The Futures wallet: linear perpetuals, priced from their Spot markets."""

from collections import defaultdict
from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass
from decimal import Decimal

from kraken_gateway.sandbox.model.basics import ZERO, Ids, Refusal, now, rounded
from kraken_gateway.sandbox.model.markets import PERPETUALS, Pair
from kraken_gateway.sandbox.model.orders import Offset, crosses, trailed
from kraken_gateway.sandbox.model.world import World

INITIAL_MARGIN = Decimal("0.02")
FEE_RATES = {"maker": Decimal("0.0002"), "taker": Decimal("0.0005")}
TRIGGER_TYPES = ("stp", "take_profit", "trailing_stop")
IMMEDIATE_TYPES = ("ioc", "fok", "mkt")


@dataclass(kw_only=True)
class FuturesOrder:
    id: str
    cli_ord_id: str | None
    order_type: str
    symbol: str
    side: str
    size: Decimal
    limit_price: Decimal | None
    stop_price: Decimal | None
    trail: Offset | None
    trigger_signal: str
    reduce_only: bool
    time: Decimal
    updated_at: Decimal
    status: str = "open"  # then filled, cancelled or rejected
    filled: Decimal = ZERO
    triggered_at: Decimal | None = None

    @property
    def pair(self) -> Pair:
        return PERPETUALS[self.symbol]

    @property
    def awaits_trigger(self) -> bool:
        return self.order_type in TRIGGER_TYPES and self.triggered_at is None

    @property
    def triggers_on_a_rise(self) -> bool:
        return (self.side == "buy") != (self.order_type == "take_profit")


@dataclass(frozen=True)
class Fill:
    id: str
    time: Decimal
    order: FuturesOrder  # as it stood before
    size: Decimal
    price: Decimal
    fill_type: str
    realized_pnl: Decimal


@dataclass(frozen=True)
class Event:
    id: str
    time: Decimal
    kind: str  # PLACE, EDIT, CANCEL or REJECT
    order: FuturesOrder
    before: FuturesOrder | None = None
    reason: str = ""


@dataclass
class Position:
    size: Decimal = ZERO  # negative when short
    price: Decimal = ZERO
    filled_at: Decimal = ZERO


class Futures:
    def __init__(self, world: World, ids: Ids) -> None:
        self.world, self.ids = world, ids
        self.collateral: defaultdict[str, Decimal] = defaultdict(Decimal)
        self.positions: defaultdict[str, Position] = defaultdict(Position)
        self.orders: dict[str, FuturesOrder] = {}
        self.open: dict[str, FuturesOrder] = {}
        self.activity: list[Event | Fill] = []
        world.price_watchers.append(self._follow_price)

    @property
    def fills(self) -> list[Fill]:
        return [item for item in self.activity if isinstance(item, Fill)]

    def mark(self, symbol: str) -> Decimal:
        return self.world.prices[PERPETUALS[symbol]]

    def collateral_value(self) -> Decimal:
        return sum(
            (self.world.usd_value(asset, amount) for asset, amount in self.collateral.items()),
            ZERO,
        )

    def unrealized(self) -> Decimal:
        return sum(
            (
                held.size * (self.mark(symbol) - held.price)
                for symbol, held in self.positions.items()
            ),
            ZERO,
        )

    def margin(self, orders: Iterable[FuturesOrder] = ()) -> Decimal:
        sizes = [(symbol, abs(held.size)) for symbol, held in self.positions.items()]
        sizes += [(order.symbol, order.size) for order in orders if not order.reduce_only]
        return sum((size * self.mark(symbol) for symbol, size in sizes), ZERO) * INITIAL_MARGIN

    def available_margin(self, *new_orders: FuturesOrder) -> Decimal:
        orders = self.open | {order.id: order for order in new_orders}
        return self.collateral_value() + self.unrealized() - self.margin(orders.values())

    def send(self, order: FuturesOrder) -> None:
        """A refusal's message is the instruction's status."""
        if order.cli_ord_id and any(
            other.cli_ord_id == order.cli_ord_id for other in self.open.values()
        ):
            raise Refusal("clientOrderIdAlreadyExist")
        if order.reduce_only and not order.awaits_trigger and not self._reducible(order):
            raise Refusal("wouldNotReducePosition")
        self._check_margin(order)
        self.orders[order.id] = self.open[order.id] = order
        marketable = crosses(
            order.side,
            order.limit_price,
            self.world.touch(order.pair, order.side),
        )
        if order.order_type == "post" and marketable:
            self._end(order, "rejected", "REJECT", "POST_WOULD_EXECUTE")
            raise Refusal("postWouldExecute")
        if order.order_type in IMMEDIATE_TYPES and not marketable:
            self._end(order, "rejected", "REJECT", "IOC_WOULD_NOT_EXECUTE")
            raise Refusal("iocWouldNotExecute")
        self._follow_trail(order)
        self._note("PLACE", order)
        self._work(order, resting=False)

    def edit(self, edited: FuturesOrder) -> None:
        self._check_margin(edited)
        before = self.open[edited.id]
        self.orders[edited.id] = self.open[edited.id] = edited
        self._follow_trail(edited)
        self._note("EDIT", edited, before)
        self._work(edited, resting=False)

    def cancel(self, order: FuturesOrder) -> None:
        self._end(order, "cancelled", "CANCEL")

    def _check_margin(self, order: FuturesOrder) -> None:
        if not order.reduce_only and self.available_margin(order) < 0:
            raise Refusal("insufficientAvailableFunds")

    def _reducible(self, order: FuturesOrder) -> Decimal:
        held = self.positions[order.symbol].size
        return max(ZERO, -held if order.side == "buy" else held)

    def _note(
        self,
        kind: str,
        order: FuturesOrder,
        before: FuturesOrder | None = None,
        reason: str = "",
    ) -> None:
        order.updated_at = now()
        self.activity.append(Event(self.ids.uuid(), now(), kind, copy(order), before, reason))

    def _end(self, order: FuturesOrder, status: str, kind: str, reason: str = "") -> None:
        order.status = status
        del self.open[order.id]
        self._note(kind, order, reason=reason)

    def _follow_price(self, pair: Pair) -> None:
        for order in list(self.open.values()):
            if order.pair is pair:
                self._follow_trail(order)
                self._work(order, resting=True)

    def _follow_trail(self, order: FuturesOrder) -> None:
        if order.trail:
            stop = trailed(order.side, order.stop_price, order.trail, self.mark(order.symbol))
            order.stop_price = rounded(stop, order.pair.price_decimals)

    def _work(self, order: FuturesOrder, *, resting: bool) -> None:
        if order.awaits_trigger:
            mark, stop = self.mark(order.symbol), order.stop_price or ZERO
            if mark < stop if order.triggers_on_a_rise else mark > stop:
                return
            order.triggered_at, resting = now(), False
        best = self.world.touch(order.pair, order.side)
        if not crosses(order.side, order.limit_price, best):
            return
        size = min(order.size, self._reducible(order)) if order.reduce_only else order.size
        if size:
            self._fill(
                order,
                size,
                (order.limit_price or best) if resting else best,
                "maker" if resting else "taker",
            )
        else:
            self.cancel(order)

    def _fill(self, order: FuturesOrder, size: Decimal, price: Decimal, fill_type: str) -> None:
        held, change = self.positions[order.symbol], size if order.side == "buy" else -size
        closed = min(size, self._reducible(order))
        profit = closed * (price - held.price) * (1 if held.size > 0 else -1)
        if closed < size:
            kept = abs(held.size) - closed
            held.price = rounded(
                (kept * held.price + (size - closed) * price) / (kept + size - closed),
                10,
            )
        held.size, held.filled_at = held.size + change, now()
        self.collateral["USD"] += rounded(profit - size * price * FEE_RATES[fill_type], 4)
        self.activity.append(
            Fill(self.ids.uuid(), now(), copy(order), size, price, fill_type, profit),
        )
        order.filled, order.status, order.updated_at = size, "filled", now()
        del self.open[order.id]
