"""Pricing a purchase by walking the order book. Plain functions over plain values."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from typing import Literal

from kraken_gateway.records import Level, OrderBook, Pair

TAKER_FEE = Decimal("0.004")  # an assumption: the account's own rate is not read
FEE_DOUBT = (
    f"Purchases assume a taker fee of {TAKER_FEE:.1%}. At a higher rate they cost more,"
    " or bring less."
)
Side = Literal["buy", "sell"]


@dataclass(frozen=True)
class Purchase:
    """An immediate-or-cancel limit order, with its fee in the quote asset."""

    side: Side
    quantity: Decimal
    limit_price: Decimal
    brings: Decimal  # at the least, if it fills whole
    takes: Decimal  # at the most
    cost: Decimal  # the fee, and the distance from the middle price, in the quote asset
    cost_rate: Decimal


def price_purchase(
    pair: Pair,
    book: OrderBook,
    side: Side,
    *,
    wanted: Decimal,
    budget: Decimal,
    leeway: Decimal,
) -> Purchase | None:
    """The order that brings what is wanted, or as much of it as the book and the budget allow.

    Buying brings the base asset and selling the quote; the budget is in the other. The limit lies
    `leeway` (a fraction) beyond the last level needed, since the market moves while the order
    awaits approval.
    """
    if not (book.bids and book.asks):
        return None
    best = None
    for purchase in _at_each_depth(pair, book, side, wanted, budget, leeway):
        if purchase.brings >= wanted:
            return purchase
        if best is None or purchase.brings > best.brings:
            best = purchase
    return best


def to_step(amount: Decimal, step: Decimal, rounding: str) -> Decimal:
    return ((amount / step).to_integral_value(rounding) * step).quantize(step)


def _at_each_depth(
    pair: Pair,
    book: OrderBook,
    side: Side,
    wanted: Decimal,
    budget: Decimal,
    leeway: Decimal,
) -> Iterator[Purchase]:
    buying, depth = side == "buy", Decimal(0)
    levels = book.asks if buying else book.bids
    middle = (book.asks[0].price + book.bids[0].price) / 2
    lot = Decimal(1).scaleb(-(8 if pair.lot_decimals is None else pair.lot_decimals))
    tick = pair.tick_size or Decimal(1).scaleb(-(pair.pair_decimals or 0))
    for level in levels:
        depth += level.quantity
        if buying:
            limit = max(to_step(level.price * (1 + leeway), tick, ROUND_FLOOR), level.price)
        else:
            limit = min(to_step(level.price * (1 - leeway), tick, ROUND_CEILING), level.price)
        if limit <= 0:
            return
        # What one unit of the base asset brings and takes, at the limit.
        if buying:
            brings, takes = Decimal(1), limit * (1 + TAKER_FEE)
        else:
            brings, takes = limit * (1 - TAKER_FEE), Decimal(1)
        least = max(pair.ordermin or lot, (pair.costmin or 0) / min(limit, levels[0].price))
        quantity = min(
            to_step(max(wanted / brings, least), lot, ROUND_CEILING),
            to_step(min(depth, budget / takes), lot, ROUND_FLOOR),
        )
        if quantity >= least:
            traded = _traded(levels, quantity)
            cost = abs(traded - middle * quantity) + traded * TAKER_FEE
            yield Purchase(
                side,
                quantity,
                limit,
                quantity * brings,
                quantity * takes,
                cost,
                cost / (middle * quantity),
            )


def _traded(levels: Sequence[Level], quantity: Decimal) -> Decimal:
    traded = Decimal(0)
    for level in levels:
        taken = min(level.quantity, quantity)
        traded, quantity = traded + taken * level.price, quantity - taken
    return traded
