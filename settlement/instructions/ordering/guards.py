"""Holding orders to an account's limits. Plain functions over plain values; each doubt counts against the order."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import ROUND_UP, Decimal, localcontext

from accounts.policy import OrderLimits
from kraken_gateway.fields import WIDE, ZERO
from kraken_gateway.futures.batch import Send
from kraken_gateway.futures.replies import Instrument
from kraken_gateway.orders.order import Close, Order
from kraken_gateway.records import OrderBook
from settlement.db import plain
from settlement.instructions.blockers import Blocker
from settlement.orders.quotes import INVERSE

ORDERS_OFF = Blocker("orders_off", "Orders are off for this account. An admin turns them on, with limits.")
FUTURES_SLIPPAGE_PERCENT = Decimal(1)  # Kraken's cap on a Futures market order
_AT_MARKET = ("market", "settle-position")
_LINEAR = ("flexible_futures", "futures_vanilla")


class Unpriceable(Exception):
    def as_blocker(self) -> Blocker:
        return Blocker("unpriceable", f"The orders cannot be held to their limits: {self}.")


@dataclass(frozen=True)
class Appraisal:
    """The most that one order can trade, and the furthest from the market that it can do so."""

    label: str
    base_amount: Decimal
    quote_amount: Decimal
    value: Decimal  # in the reporting currency
    distance_percent: Decimal


def total_value(appraisals: Sequence[Appraisal]) -> Decimal:
    with localcontext(WIDE):
        return sum((each.value for each in appraisals), ZERO)


def shown(figure: Decimal) -> str:
    return plain(figure.quantize(Decimal("0.01"), ROUND_UP, WIDE))


def limit_blockers(appraisals: Sequence[Appraisal], limits: OrderLimits, currency: str) -> Iterator[Blocker]:
    if (value := total_value(appraisals)) > limits.max_value:
        worth = f"The orders are worth {shown(value)} {currency}"
        yield Blocker("over_value_limit", f"{worth}, and the limit is {plain(limits.max_value)}.")
    furthest = max(appraisals, key=lambda each: each.distance_percent, default=None)
    if furthest and furthest.distance_percent > limits.max_price_distance_percent:
        reach = f"{furthest.label} reaches {shown(furthest.distance_percent)}% from the market"
        yield Blocker("too_far_from_market", f"{reach}, and the limit is {plain(limits.max_price_distance_percent)}%.")


def appraise_spot(orders: Sequence[Order], book: OrderBook, price: Decimal, rate: Decimal) -> list[Appraisal]:
    appraisals = []
    taken = {"buy": ZERO, "sell": ZERO}  # market orders eat into the same book, one after another
    with localcontext(WIDE):
        for position, order in enumerate(orders, 1):
            quantity = order.quantity / price if order.in_quote else order.quantity
            if order.order_type in _AT_MARKET:
                taken[order.side] += quantity
                reach = [_last_level(book, order.side, taken[order.side])]
            else:
                reach = _reach(order, price, [price])
            highest = max(price, *reach)
            if order.close:
                reach += _reach(order.close, price, [price, *reach])
            cost = order.quantity if order.in_quote else quantity * highest
            appraisals.append(Appraisal(f"Order {position}", quantity, cost, cost * rate, _furthest(reach, price)))
    return appraisals


def appraise_futures(label: str, send: Send, instrument: Instrument, price: Decimal, rate: Decimal) -> Appraisal:
    if not instrument.contract_size or instrument.type not in (INVERSE, *_LINEAR):
        raise Unpriceable(f"we cannot tell what a contract of {send.symbol} is worth")
    with localcontext(WIDE):
        reach = [each for each in (send.limit_price, send.stop_price) if each]
        if send.trailing_deviation:
            reach = _either_side(price, send.trailing_deviation, price, percent=send.trailing_unit == "PERCENT")
        elif send.order_type == "mkt":
            reach = _either_side(price, FUTURES_SLIPPAGE_PERCENT, price, percent=True)
        units = send.size * instrument.contract_size
        base, quote = (units / price, units) if instrument.type == INVERSE else (units, units * max(price, *reach))
        return Appraisal(label, base, quote, quote * rate, _furthest(reach, price))


def _reach(order: Order | Close, market: Decimal, origins: Sequence[Decimal]) -> list[Decimal]:
    """Every price that the order's fields can come to. An offset may count from any of the origins, either way."""
    reach: list[Decimal] = []
    for price, unit in ((order.trigger_price, order.trigger_price_type), (order.limit_price, order.limit_price_type)):
        if price is None:
            continue
        if unit == "static":
            reach.append(price)
            continue
        starts = reach if reach and order.order_type.startswith("trailing") else origins  # it trails its trigger
        reach += [end for at in starts for end in _either_side(at, price, max(at, market), percent=unit == "pct")]
    return reach


def _either_side(origin: Decimal, offset: Decimal, whole: Decimal, *, percent: bool) -> list[Decimal]:
    step = whole * offset / 100 if percent else offset
    return [origin - step, origin + step]


def _furthest(reach: Sequence[Decimal], market: Decimal) -> Decimal:
    return max(abs(price - market) for price in reach) * 100 / market


def _last_level(book: OrderBook, side: str, quantity: Decimal) -> Decimal:
    for level in book.asks if side == "buy" else book.bids:
        quantity -= level.quantity
        if quantity <= 0:
            return level.price
    raise Unpriceable(f"the order book is too thin for so large a market {side}")
