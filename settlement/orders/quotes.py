"""Prices as Kraken gives them now."""

from collections.abc import Collection
from datetime import datetime, timedelta
from decimal import Decimal
from typing import NamedTuple

import msgspec
from django.utils import timezone

from accounts.models import Account
from kraken_gateway import records
from kraken_gateway.fields import WIDE
from kraken_gateway.futures.replies import Instrument
from settlement.mirror.connection import Kraken
from settlement.orders.connection import Futures
from settlement.orders.listings import route_to_currency
from settlement.orders.models import Quote, Venue

BOOK_LEVELS = 500
INVERSE = "futures_inverse"  # sized in dollars
PRICE_LASTS = timedelta(minutes=1)


class Rate(NamedTuple):
    """One unit of an asset in the reporting currency."""

    middle: Decimal  # between the ticker's bid and ask
    dearest: Decimal  # at the side of each ticker that makes the asset worth more


PAR = Rate(Decimal(1), Decimal(1))


class StalePrice(Exception):
    """There is no fresh reading for the asset or market that is named.

    Reading again may mend that.
    """


def is_fresh(read_at: datetime | None) -> bool:
    """Whether the reading is recent enough to use.

    A reading dated in the future was made before the clock stepped back, so its age is not known.
    """
    return read_at is not None and timedelta() <= timezone.now() - read_at <= PRICE_LASTS


def fresh_quote(account: Account, venue: Venue, symbol: str) -> Quote | None:
    """None where Kraken does not list the market."""
    quote = latest_quote(account, venue, symbol)
    if quote and not is_fresh(quote.read_at):
        raise StalePrice(symbol)
    return quote


def latest_quote(account: Account, venue: Venue, symbol: str) -> Quote | None:
    """Of any age, so not for its prices."""
    return Quote.objects.filter(account=account, venue=venue, symbol=symbol).first()


def read_spot_quote(account: Account, kraken: Kraken, pair: records.Pair) -> None:
    read_at = timezone.now()
    rate = read_rate(account, kraken, pair.quote)
    book = kraken.depth(pair.altname, BOOK_LEVELS, pair.aclass_base).value
    price = _middle(book.bids[0].price, book.asks[0].price) if book.bids and book.asks else None
    _store(account, Venue.SPOT, pair.altname, price, rate, book, read_at)


def renew_spot_quote(account: Account, kraken: Kraken, pair: records.Pair) -> None:
    """Read again, unless the stored quote has at least half of its life left."""
    quote = latest_quote(account, Venue.SPOT, pair.altname)
    if not (quote and is_fresh(quote.read_at) and is_fresh(quote.read_at - PRICE_LASTS / 2)):
        read_spot_quote(account, kraken, pair)


def read_futures_quotes(
    account: Account,
    kraken: Kraken,
    futures: Futures,
    symbols: Collection[str],
) -> None:
    if not symbols:
        return
    read_at = timezone.now()
    listed = {each.symbol: each for each in futures.instruments().value if each.symbol in symbols}
    rates = {
        asset: read_rate(account, kraken, asset) for asset in set(map(quote_asset, listed.values()))
    }
    marks = {
        ticker.symbol: ticker.mark for ticker in futures.tickers().value if not ticker.suspended
    }
    Quote.objects.filter(
        account=account,
        venue=Venue.FUTURES,
        symbol__in=set(symbols) - set(listed),
    ).delete()
    for symbol, instrument in listed.items():
        _store(
            account,
            Venue.FUTURES,
            symbol,
            marks.get(symbol),
            rates[quote_asset(instrument)],
            instrument,
            read_at,
        )


def quote_asset(instrument: Instrument) -> str:
    return "USD" if instrument.type == INVERSE else instrument.quote


def read_rate(account: Account, kraken: Kraken, asset: str) -> Rate | None:
    route = route_to_currency(account, asset)
    if route is None:
        return None
    middle, dearest = PAR
    for code, aclass, inverted in route:
        tickers = kraken.tickers([code], aclass).value
        if not (tickers and (price := _middle(tickers[0].bid, tickers[0].ask))):
            return None
        low, high = sorted((tickers[0].bid, tickers[0].ask))
        if inverted:
            middle, dearest = middle / price, dearest / low
        else:
            middle, dearest = middle * price, dearest * high
    return Rate(middle, dearest)


def _middle(bid: Decimal, ask: Decimal) -> Decimal | None:
    return WIDE.divide(WIDE.add(bid, ask), 2) if bid > 0 and ask > 0 else None


def _store(
    account: Account,
    venue: Venue,
    symbol: str,
    price: Decimal | None,
    rate: Rate | None,
    market: msgspec.Struct,
    read_at: datetime,
) -> None:
    values = {
        "price": price,
        "rate": rate.middle if rate else None,
        "market": msgspec.to_builtins(market),
        "read_at": read_at,
    }
    Quote.objects.update_or_create(account=account, venue=venue, symbol=symbol, defaults=values)
