"""Prices as Kraken gives them now."""

from collections.abc import Collection
from decimal import Decimal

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


def latest_quote(account: Account, venue: Venue, symbol: str) -> Quote | None:
    return Quote.objects.filter(account=account, venue=venue, symbol=symbol).first()


def read_spot_quote(account: Account, kraken: Kraken, pair: records.Pair) -> None:
    rate = read_rate(account, kraken, pair.quote)
    book = kraken.depth(pair.altname, BOOK_LEVELS, pair.aclass_base).value
    price = _middle(book.bids[0].price, book.asks[0].price) if book.bids and book.asks else None
    _store(account, Venue.SPOT, pair.altname, price, rate, book)


def read_futures_quotes(account: Account, kraken: Kraken, futures: Futures, symbols: Collection[str]) -> None:
    if not symbols:
        return
    listed = {each.symbol: each for each in futures.instruments().value if each.symbol in symbols}
    rates = {asset: read_rate(account, kraken, asset) for asset in set(map(quote_asset, listed.values()))}
    marks = {ticker.symbol: ticker.mark for ticker in futures.tickers().value if not ticker.suspended}
    Quote.objects.filter(account=account, venue=Venue.FUTURES, symbol__in=set(symbols) - set(listed)).delete()
    for symbol, instrument in listed.items():
        _store(account, Venue.FUTURES, symbol, marks.get(symbol), rates[quote_asset(instrument)], instrument)


def quote_asset(instrument: Instrument) -> str:
    return "USD" if instrument.type == INVERSE else instrument.quote


def read_rate(account: Account, kraken: Kraken, asset: str) -> Decimal | None:
    """One unit of the asset in the reporting currency, at the middle of the ticker's bid and ask."""
    route = route_to_currency(account, asset)
    if route is None:
        return None
    rate = Decimal(1)
    for code, aclass, inverted in route:
        tickers = kraken.tickers([code], aclass).value
        if not (tickers and (price := _middle(tickers[0].bid, tickers[0].ask))):
            return None
        rate = rate / price if inverted else rate * price
    return rate


def _middle(bid: Decimal, ask: Decimal) -> Decimal | None:
    return WIDE.divide(WIDE.add(bid, ask), 2) if bid > 0 and ask > 0 else None


def _store(
    account: Account, venue: Venue, symbol: str, price: Decimal | None, rate: Decimal | None, market: msgspec.Struct
) -> None:
    values = {"price": price, "rate": rate, "market": msgspec.to_builtins(market), "read_at": timezone.now()}
    Quote.objects.update_or_create(account=account, venue=venue, symbol=symbol, defaults=values)
