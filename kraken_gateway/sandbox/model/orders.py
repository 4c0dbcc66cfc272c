"""Spot orders. The other side is the market itself, which takes any size at its best price."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import partial

from kraken_gateway.sandbox.model.basics import ZERO, Ids, Refusal, now, rounded
from kraken_gateway.sandbox.model.behaviour import Behaviour
from kraken_gateway.sandbox.model.markets import Pair
from kraken_gateway.sandbox.model.wallet import SpotTrade, Wallet, spot_time
from kraken_gateway.sandbox.model.world import World

OPEN_ORDER_LIMITS = {"starter": 60, "intermediate": 80, "pro": 225}


@dataclass(frozen=True)
class Offset:
    value: Decimal
    percent: bool = False

    def of(self, price: Decimal) -> Decimal:
        return price * self.value / 100 if self.percent else self.value


def crosses(side: str, limit: Decimal | None, price: Decimal) -> bool:
    return limit is None or (price <= limit if side == "buy" else price >= limit)


def trailed(side: str, trigger: Decimal | None, trail: Offset, price: Decimal) -> Decimal:
    """A trailing stop follows the price one way only."""
    if side == "buy":
        return min(price + trail.of(price), trigger or price + trail.of(price))
    return max(price - trail.of(price), trigger or ZERO)


@dataclass(kw_only=True)
class Order:
    pair: Pair
    side: str
    order_type: str
    volume: Decimal
    limit_price: Decimal | None = None
    trigger_price: Decimal | None = None
    trail: Offset | None = None
    limit_offset: Offset | None = None  # from the trigger, on a trailing stop
    flags: tuple[str, ...] = ()
    time_in_force: str = "GTC"
    starts_at: Decimal = ZERO
    expires_at: Decimal = ZERO
    on_margin: bool = False
    cl_ord_id: str | None = None
    userref: int | None = None
    close: "Order | None" = None  # placed for each fill

    # Set by the engine.
    id: str = ""
    parent_id: str | None = None
    wallet: str = ""
    time: Decimal = ZERO
    status: str = "pending"
    triggered: bool = False
    held: Decimal = ZERO
    fills: list[SpotTrade] = field(default_factory=list)
    closed_at: Decimal = ZERO
    reason: str = ""

    @property
    def filled(self) -> Decimal:
        return sum((fill.volume for fill in self.fills), ZERO)

    @property
    def spends(self) -> str:
        return self.pair.quote.name if self.side == "buy" else self.pair.base.name

    @property
    def awaits_trigger(self) -> bool:
        return not self.triggered and (self.trigger_price is not None or self.trail is not None)


class Engine:
    def __init__(self, world: World, ids: Ids, behaviour: Behaviour, tier: str) -> None:
        self.world, self.ids, self.behaviour, self.tier = world, ids, behaviour, tier
        self.orders: dict[str, Order] = {}
        self.open: dict[str, Order] = {}
        # how many more orders go through first, and the error
        self.refusals: list[tuple[int, str]] = []
        self.watchers: list[Callable[[Order], None]] = []
        self._wallets: dict[str, Wallet] = {}
        world.price_watchers.append(self._follow_price)

    def open_in(self, wallet: Wallet) -> list[Order]:
        return [order for order in self.open.values() if order.wallet == wallet.id]

    def place(self, wallet: Wallet, order: Order) -> Order:
        self._meet_planned_refusal()
        self._check(wallet, order)
        order.id, order.wallet, order.time = self.ids.txid("O"), wallet.id, spot_time(now())
        self.orders[order.id] = self.open[order.id] = order
        self._wallets[wallet.id] = wallet
        self._hold(order, self._need(order))
        if order.expires_at:
            self.world.schedule(order.expires_at, 0, partial(self.end, order, "expired", "Expired"))
        if order.starts_at > now():
            self.world.schedule(order.starts_at, 0, partial(self._start, order))
        else:
            self._start(order, now())
        return order

    def end(self, order: Order, status: str, reason: str, at: Decimal) -> None:
        if self.open.pop(order.id, None):
            order.status, order.reason, order.closed_at = status, reason, spot_time(at)
            self._hold(order, ZERO)
            self._announce(order)

    def fill(
        self,
        order: Order,
        volume: Decimal,
        price: Decimal,
        at: Decimal,
        *,
        maker: bool,
    ) -> None:
        wallet, pair = self._wallets[order.wallet], order.pair
        self._hold(order, ZERO)
        sizes = {pair.base.name: volume, pair.quote.name: volume * price}
        if wallet.available(order.spends) < sizes[order.spends]:
            self.end(order, "canceled", "Insufficient funds", at)
            return
        rate = Decimal(self.behaviour.spot_fee_rate)
        in_base = "fcib" in order.flags or (order.side == "sell" and "fciq" not in order.flags)
        payer, other = (
            (pair.base.name, pair.quote.name) if in_base else (pair.quote.name, pair.base.name)
        )
        if payer == order.spends and wallet.available(payer) < sizes[payer] * (1 + rate):
            payer = other  # the fee currency is only a preference
        fee = sizes[payer] * rate
        trade = wallet.trade(
            pair,
            order.side,
            volume,
            price,
            fee=fee,
            fee_asset=payer,
            at=at,
            order_id=order.id,
        )
        trade.order_type, trade.maker = order.order_type, maker
        order.fills.append(trade)
        if order.filled == order.volume:
            self.end(order, "closed", "", at)
        else:
            self._hold(order, self._need(order))
            self._announce(order)
        self._place_close(wallet, order, volume)

    def _meet_planned_refusal(self) -> None:
        due = [error for ahead, error in self.refusals if ahead == 0]
        self.refusals = [(ahead - 1, error) for ahead, error in self.refusals if ahead]
        if due:
            raise Refusal(due[0])

    def _check(self, wallet: Wallet, order: Order) -> None:
        others = self.open_in(wallet)
        if order.cl_ord_id and any(other.cl_ord_id == order.cl_ord_id for other in others):
            raise Refusal("EGeneral:Invalid arguments:cl_ord_id not unique")
        if sum(other.pair is order.pair for other in others) >= OPEN_ORDER_LIMITS[self.tier]:
            raise Refusal("EOrder:Orders limit exceeded")
        if order.on_margin:
            raise Refusal("EOrder:Margin allowance exceeded")
        if wallet.available(order.spends) < self._need(order):
            raise Refusal("EOrder:Insufficient funds")

    def _need(self, order: Order) -> Decimal:
        left = order.volume - order.filled
        if order.side == "sell":
            return left
        price = order.limit_price or order.trigger_price or self.world.prices[order.pair]
        return rounded(left * price, order.pair.quote.decimals)

    def _hold(self, order: Order, amount: Decimal) -> None:
        self._wallets[order.wallet].held[order.spends] += amount - order.held
        order.held = amount

    def _start(self, order: Order, at: Decimal) -> None:
        if order.id in self.open:
            order.status = "open"
            self._announce(order)
            self._work(order, at, resting=False)

    def _follow_price(self, pair: Pair) -> None:
        for order in list(self.open.values()):
            if order.pair is pair and order.status == "open":
                self._work(order, now(), resting=True)

    def _work(self, order: Order, at: Decimal, *, resting: bool) -> None:
        if order.awaits_trigger:
            if not self._trigger(order):
                return
            resting = False
        best, left = self.world.touch(order.pair, order.side), order.volume - order.filled
        if not crosses(order.side, order.limit_price, best):
            if order.time_in_force in ("IOC", "FOK"):
                self.end(order, "canceled", "Immediate or cancel", at)
        elif resting:
            self.fill(order, left, order.limit_price or best, at, maker=True)
        elif "post" in order.flags:
            self.end(order, "canceled", "Post only order", at)
        else:
            self.fill(order, left, best, at, maker=False)

    def _trigger(self, order: Order) -> bool:
        last, places = self.world.prices[order.pair], order.pair.price_decimals
        if order.trail:
            order.trigger_price = rounded(
                trailed(order.side, order.trigger_price, order.trail, last),
                places,
            )
        trigger = order.trigger_price or ZERO
        on_a_rise = (order.side == "buy") != order.order_type.startswith("take-profit")
        order.triggered = last >= trigger if on_a_rise else last <= trigger
        if order.triggered and order.limit_offset:
            order.limit_price = rounded(trigger + order.limit_offset.of(trigger), places)
        return order.triggered

    def _place_close(self, wallet: Wallet, order: Order, volume: Decimal) -> None:
        if order.close:
            try:
                self.place(
                    wallet,
                    replace(order.close, volume=volume, parent_id=order.id, fills=[]),
                )
            except Refusal as refusal:
                order.reason = f"Conditional close refused: {refusal}"

    def _announce(self, order: Order) -> None:
        for watcher in self.watchers:
            watcher(order)
