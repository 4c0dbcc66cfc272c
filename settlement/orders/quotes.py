"""Markets, and their prices as Kraken gives them now."""

from collections.abc import Collection
from decimal import Decimal

import msgspec
from django.utils import timezone

from accounts.models import Account
from kraken_gateway import records
from kraken_gateway.fields import WIDE
from kraken_gateway.futures.replies import Instrument
from settlement.mirror.connection import Kraken
from settlement.mirror.models import Pair
from settlement.mirror.reference import names_for
from settlement.orders.connection import Futures
from settlement.orders.models import Quote, Venue

BOOK_LEVELS = 500
INVERSE = "futures_inverse"  # sized in dollars


def find_pair(account: Account, symbol: str) -> records.Pair | None:
    """Kraken's own listing of a pair, by any of its spellings."""
    listed = Pair.objects.filter(account=None)
    found = listed.filter(altname=symbol).first()
    if found is None:
        names = names_for(account)
        wanted = names.market(symbol)
        codes = [code for code in listed.values_list("code", flat=True) if names.market(code) == wanted]
        found = listed.get(code=codes[0]) if len(codes) == 1 else None
    return msgspec.convert(found.listing, records.Pair) if found else None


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
    """One unit of the asset in the reporting currency, from the ticker: directly, or through one other asset."""
    route = _route(account, asset)
    if route is None:
        return None
    tickers = kraken.tickers(code for code, _ in route).value if route else []
    prices = {ticker.pair: _middle(ticker.bid, ticker.ask) for ticker in tickers}
    rate = Decimal(1)
    for code, inverted in route:
        if not (price := prices.get(code)):
            return None
        rate = rate / price if inverted else rate * price
    return rate


def _route(account: Account, asset: str) -> list[tuple[str, bool]] | None:
    """The pairs that lead to the reporting currency, each with whether it is quoted the other way round."""
    names = names_for(account)
    start, target = names.asset(asset), names.asset(account.reporting_currency)
    if start == target:
        return []
    steps = {}
    listed = Pair.objects.filter(account=None, listing__aclass_base="currency").order_by("code")
    for code, base, quote in listed.values_list("code", "base", "quote"):
        steps[names.asset(base), names.asset(quote)] = (code, False)
        steps[names.asset(quote), names.asset(base)] = (code, True)
    if (start, target) in steps:
        return [steps[start, target]]
    middles = [middle for first, middle in steps if first == start and (middle, target) in steps]
    middle = min(middles, key=lambda name: name not in ("USD", "EUR", "BTC"), default=None)  # the deepest markets
    return [steps[start, middle], steps[middle, target]] if middle else None


def _middle(bid: Decimal, ask: Decimal) -> Decimal | None:
    return WIDE.divide(WIDE.add(bid, ask), 2) if bid > 0 and ask > 0 else None


def _store(
    account: Account, venue: Venue, symbol: str, price: Decimal | None, rate: Decimal | None, market: msgspec.Struct
) -> None:
    values = {"price": price, "rate": rate, "market": msgspec.to_builtins(market), "read_at": timezone.now()}
    Quote.objects.update_or_create(account=account, venue=venue, symbol=symbol, defaults=values)
