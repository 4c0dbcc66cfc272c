"""The sends, edits and cancels of a Futures batch.

Each is checked against its market and against the account's limits.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from decimal import Decimal, localcontext

import msgspec
from msgspec.structs import replace

from accounts.models import Account
from kraken_gateway.fields import WIDE, present
from kraken_gateway.futures.batch import Edit, Instruction, Send
from kraken_gateway.futures.replies import Instrument
from settlement.db import plain
from settlement.instructions.kinds.orders import guards
from settlement.mirror.reference import names_for
from settlement.orders.models import Order, Quote, Venue
from settlement.orders.quotes import StalePrice, is_fresh, latest_quote, quote_asset


def targets(account: Account, steps: Sequence[Instruction]) -> dict[str, Order]:
    """The orders that the batch edits or cancels, by Kraken's id."""
    ids = [step.order_id for step in steps if not isinstance(step, Send)]
    return {
        order.order_id: order
        for order in account.orders.filter(venue=Venue.FUTURES, order_id__in=ids)
    }


def resulting_orders(account: Account, steps: Sequence[Instruction]) -> dict[int, Send]:
    """Each order as the batch would leave it, by position.

    An edit is judged as a new order would be.
    """
    known = targets(account, steps)
    return {
        position: step if isinstance(step, Send) else _edited(known[step.order_id or ""], step)
        for position, step in enumerate(steps, 1)
        if isinstance(step, Send | Edit)
    }


def quotes_for(account: Account, orders: dict[int, Send]) -> dict[str, tuple[Quote, Instrument]]:
    quotes = (
        latest_quote(account, Venue.FUTURES, symbol)
        for symbol in {send.symbol for send in orders.values()}
    )
    return {
        quote.symbol: (quote, msgspec.convert(quote.market, Instrument))
        for quote in quotes
        if quote
    }


def market_problems(account: Account, orders: dict[int, Send]) -> list[str]:
    instruments = {
        symbol: instrument for symbol, (_, instrument) in quotes_for(account, orders).items()
    }
    with localcontext(WIDE):
        return [
            f"instruction {position}: {problem}"
            for position, send in orders.items()
            for problem in _problems(send, instruments.get(send.symbol))
        ]


def appraise(account: Account, orders: dict[int, Send]) -> list[guards.Appraisal]:
    quotes, appraisals = quotes_for(account, orders), []
    for position, send in orders.items():
        quote, instrument = quotes.get(send.symbol, (None, None))
        if quote and not is_fresh(quote.read_at):
            raise StalePrice(send.symbol)
        if not (quote and instrument and quote.price and quote.rate):
            raise guards.Unpriceable(
                f"Kraken gives no price for {send.symbol} in {account.reporting_currency}",
            )
        appraisals.append(
            guards.appraise_futures(
                f"Instruction {position}",
                send,
                instrument,
                quote.price,
                quote.rate,
            ),
        )
    return appraisals


def exposure(
    account: Account,
    orders: dict[int, Send],
    appraisals: Sequence[guards.Appraisal],
) -> dict[str, Decimal]:
    """The whole exposure, counted in both of each contract's assets.

    A Futures order spends nothing outright, so there is no smaller amount to count.
    """
    names, quotes = names_for(account), quotes_for(account, orders)
    totals: defaultdict[str, Decimal] = defaultdict(Decimal)
    for send, worth in zip(orders.values(), appraisals, strict=True):
        _, instrument = quotes[send.symbol]
        for asset, amount in (
            (instrument.base, worth.base_amount),
            (quote_asset(instrument), worth.quote_amount),
        ):
            totals[names.asset(asset)] = WIDE.add(totals[names.asset(asset)], amount)
    return totals


def _edited(order: Order, edit: Edit) -> Send:
    send = msgspec.convert(order.terms, Send)
    # A trailing stop's own stop price is Kraken's to move.
    stop_price = None if send.trailing_deviation else order.stop_price
    current = replace(
        send,
        size=order.quantity,
        limit_price=order.limit_price,
        stop_price=stop_price,
    )
    fields = ("size", "limit_price", "stop_price", "trailing_deviation", "trailing_unit")
    return replace(current, **present(**{name: getattr(edit, name) for name in fields}))


def _problems(send: Send, instrument: Instrument | None) -> Iterator[str]:
    if instrument is None or not instrument.tradeable:
        yield f"Kraken does not trade {send.symbol}"
        return
    trail = send.trailing_deviation if send.trailing_unit == "QUOTE_CURRENCY" else None
    tick = instrument.tick_size
    for name, price in {
        "limit_price": send.limit_price,
        "stop_price": send.stop_price,
        "trailing_deviation": trail,
    }.items():
        if price and tick and price % tick:
            yield f"{name} {plain(price)} is not a multiple of the tick size {plain(tick)}"
    if instrument.size_decimals is not None and send.size.scaleb(instrument.size_decimals) % 1:
        lot = WIDE.scaleb(1, -instrument.size_decimals)
        yield f"size {plain(send.size)} is not a multiple of {plain(lot)}"
    if send.trailing_deviation and (send.limit_price or send.stop_price):
        yield (
            "only a trailing stop has a trailing_deviation, and it has no limit_price or stop_price"
        )
