"""Holding orders to an account's limits.

Plain functions over plain values; each doubt counts against the order.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal, localcontext

from accounts.policy import OrderLimits
from kraken_gateway.fields import WIDE, ZERO
from kraken_gateway.futures.batch import Send
from kraken_gateway.futures.replies import Instrument
from kraken_gateway.orders.order import Close, Order, has_limit
from kraken_gateway.records import OrderBook
from settlement.db import plain
from settlement.funding.purchases import TAKER_FEE
from settlement.instructions.doubts import Doubt
from settlement.instructions.limits import shown
from settlement.orders.quotes import INVERSE

ORDERS_OFF = Doubt(
    "orders_off",
    "Orders are off for this account. An admin turns them on, with limits.",
)
FUTURES_SLIPPAGE_PERCENT = Decimal(1)  # Kraken's cap on a Futures market order
_AT_MARKET = ("market", "settle-position")
_LINEAR = ("flexible_futures", "futures_vanilla")


class Unpriceable(Exception):
    def as_blocker(self) -> Doubt:
        return Doubt("unpriceable", f"The orders cannot be held to their limits: {self}.")


@dataclass(frozen=True, kw_only=True)
class Appraisal:
    """The most that one order can trade, and the furthest from the market that it can do so."""

    label: str
    side: str
    base_amount: Decimal
    quote_amount: Decimal
    # in the reporting currency, at the market price or the order's own, whichever is higher
    value: Decimal
    # the same, except that a buy with a price of its own counts at that price
    traded_value: Decimal
    distance_percent: Decimal
    worst_price: Decimal  # the highest for a buy, and the lowest for a sell
    floats: bool  # what it trades of the quote asset follows the market
    converted: bool  # its value follows the quote asset's rate to the reporting currency
    fills_later: bool  # it waits at Kraken with no limit price, so nothing here bounds its price
    fee_rate: Decimal = ZERO
    # its conditional close, which is an order on the opposite side
    close: "Appraisal | None" = None


def with_closes(appraisals: Sequence[Appraisal]) -> list[Appraisal]:
    return [*appraisals, *(each.close for each in appraisals if each.close)]


def total_value(appraisals: Sequence[Appraisal]) -> Decimal:
    with localcontext(WIDE):
        return sum((each.value for each in with_closes(appraisals)), ZERO)


def limit_blockers(
    appraisals: Sequence[Appraisal],
    limits: OrderLimits,
    currency: str,
) -> Iterator[Doubt]:
    if (value := total_value(appraisals)) > limits.max_value:
        worth = f"The orders are worth {shown(value)} {currency}"
        yield Doubt("over_value_limit", f"{worth}, and the limit is {plain(limits.max_value)}.")
    furthest = max(appraisals, key=lambda each: each.distance_percent, default=None)
    if furthest and furthest.distance_percent > limits.max_price_distance_percent:
        reach = f"{furthest.label} reaches {shown(furthest.distance_percent)}% from the market"
        yield Doubt(
            "too_far_from_market",
            f"{reach}, and the limit is {plain(limits.max_price_distance_percent)}%.",
        )


def appraise_spot(
    orders: Sequence[Order],
    book: OrderBook,
    price: Decimal,
    rate: Decimal,
) -> list[Appraisal]:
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
            cost = order.quantity if order.in_quote else quantity * max(price, *reach)
            own_price = _own_price(order)
            capped_at = own_price if order.side == "buy" else None
            closing = _reach(order.close, price, [price, *reach]) if order.close else []
            appraisal = Appraisal(
                label=f"Order {position}",
                side=order.side,
                base_amount=quantity,
                quote_amount=cost,
                value=cost * rate,
                traded_value=(quantity * capped_at if capped_at else cost) * rate,
                distance_percent=_furthest(reach + closing, price),
                worst_price=own_price or _worst(order.side, [price, *reach]),
                floats=not (capped_at or order.in_quote),
                converted=rate != 1,
                fills_later=_fills_later(order),
                fee_rate=TAKER_FEE,
            )
            if order.close:
                appraisal = replace(
                    appraisal,
                    close=_appraise_close(appraisal, order.close, [price, *closing], rate),
                )
            appraisals.append(appraisal)
    return appraisals


def _appraise_close(
    opening: Appraisal,
    close: Close,
    prices: Sequence[Decimal],
    rate: Decimal,
) -> Appraisal:
    """`prices` holds the market price and every price that the close can come to."""
    side, own_price = "sell" if opening.side == "buy" else "buy", _own_price(close)
    cost, capped_at = opening.base_amount * max(prices), own_price if side == "buy" else None
    return replace(
        opening,
        label=f"{opening.label}'s conditional close",
        side=side,
        quote_amount=cost,
        value=cost * rate,
        traded_value=(opening.base_amount * capped_at if capped_at else cost) * rate,
        worst_price=own_price or _worst(side, prices),
        floats=not capped_at,
    )


def appraise_futures(
    label: str,
    send: Send,
    instrument: Instrument,
    price: Decimal,
    rate: Decimal,
) -> Appraisal:
    if not instrument.contract_size or instrument.type not in (INVERSE, *_LINEAR):
        raise Unpriceable(f"we cannot tell what a contract of {send.symbol} is worth")
    with localcontext(WIDE):
        reach = [each for each in (send.limit_price, send.stop_price) if each]
        own_price = send.limit_price or (
            send.stop_price if send.order_type == "take_profit" else None
        )
        if send.trailing_deviation:
            reach = _either_side(
                price,
                send.trailing_deviation,
                price,
                percent=send.trailing_unit == "PERCENT",
            )
        elif send.order_type == "mkt":
            reach = _either_side(price, FUTURES_SLIPPAGE_PERCENT, price, percent=True)
            own_price = None
        units, inverse = send.size * instrument.contract_size, instrument.type == INVERSE
        base, quote = (units / price, units) if inverse else (units, units * max(price, *reach))
        capped_at = own_price if send.side == "buy" and not inverse else None
        return Appraisal(
            label=label,
            side=send.side,
            base_amount=base,
            quote_amount=quote,
            value=quote * rate,
            traded_value=(units * capped_at if capped_at else quote) * rate,
            distance_percent=_furthest(reach, price),
            worst_price=own_price or _worst(send.side, [price, *reach]),
            floats=not (capped_at or inverse),
            converted=rate != 1,
            fills_later=send.order_type != "mkt" and not send.limit_price,
        )


def _own_price(order: Order | Close) -> Decimal | None:
    """The price that the order itself fixes.

    A take-profit waits for its trigger or better; a stop does not.
    """
    if has_limit(order.order_type):
        return order.limit_price if order.limit_price_type == "static" else None
    return (
        order.trigger_price
        if (order.order_type, order.trigger_price_type) == ("take-profit", "static")
        else None
    )


def _fills_later(order: Order) -> bool:
    waits = order.order_type not in _AT_MARKET or order.starts_at is not None
    return (waits and not has_limit(order.order_type)) or bool(
        order.close and not has_limit(order.close.order_type),
    )


def _worst(side: str, prices: Sequence[Decimal]) -> Decimal:
    return max(prices) if side == "buy" else max(min(prices), ZERO)


def _reach(order: Order | Close, market: Decimal, origins: Sequence[Decimal]) -> list[Decimal]:
    """Every price that the order's fields can come to.

    An offset may count from any of the origins, either way.
    """
    reach: list[Decimal] = []
    for price, unit in (
        (order.trigger_price, order.trigger_price_type),
        (order.limit_price, order.limit_price_type),
    ):
        if price is None:
            continue
        if unit == "static":
            reach.append(price)
            continue
        # it trails its trigger
        starts = reach if reach and order.order_type.startswith("trailing") else origins
        reach += [
            end
            for at in starts
            for end in _either_side(at, price, max(at, market), percent=unit == "pct")
        ]
    return reach


def _either_side(
    origin: Decimal,
    offset: Decimal,
    whole: Decimal,
    *,
    percent: bool,
) -> list[Decimal]:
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
