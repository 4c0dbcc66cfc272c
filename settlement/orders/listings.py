"""Finding assets and markets in Kraken's own listing.

An uploaded one never decides what is traded.
"""

from typing import NamedTuple

import msgspec

from accounts.models import Account
from kraken_gateway import records
from kraken_gateway.names import spellings
from settlement.mirror.models import Asset, Pair
from settlement.mirror.reference import names_for


class Hop(NamedTuple):
    code: str
    aclass: str
    inverted: bool  # the pair is quoted the other way round


def find_pair(account: Account, symbol: str) -> records.Pair | None:
    """Kraken's own listing of a pair, by any of its spellings."""
    listed = Pair.objects.filter(account=None)
    found = listed.filter(altname=symbol).first()
    if found is None:
        names = names_for(account)
        wanted = names.market(symbol)
        codes = [
            code for code in listed.values_list("code", flat=True) if names.market(code) == wanted
        ]
        found = listed.get(code=codes[0]) if len(codes) == 1 else None
    return msgspec.convert(found.listing, records.Pair) if found else None


def listed_asset(account: Account, asset: str) -> Asset | None:
    names = names_for(account)
    codes = spellings(asset)
    rows = [
        *Asset.objects.filter(account=None, code__in=codes),
        *Asset.objects.filter(account=None, altname__in=codes),
    ]
    return next((row for row in rows if names.asset(row.code) == asset), None)


def pairs_with(account: Account, asset: str) -> dict[tuple[str, str], records.Pair]:
    """The markets that trade the asset, by the common names of their base and quote."""
    names, listed = names_for(account), listed_asset(account, asset)
    codes = spellings(asset) | ({listed.code} if listed else set())
    public = Pair.objects.filter(account=None).order_by("-code")
    return {
        (names.asset(row.base), names.asset(row.quote)): msgspec.convert(row.listing, records.Pair)
        for row in public.filter(base__in=codes) | public.filter(quote__in=codes)
    }


def route_to_currency(account: Account, asset: str) -> list[Hop] | None:
    """The pairs that lead from the asset to the reporting currency.

    The route is direct, or passes through one other asset.
    """
    names = names_for(account)
    start, target = names.asset(asset), names.asset(account.reporting_currency)
    if start == target:
        return []
    hops = {}
    listed = Pair.objects.filter(account=None).order_by("code")
    for code, base, quote, aclass in listed.values_list(
        "code",
        "base",
        "quote",
        "listing__aclass_base",
    ):
        hops[names.asset(base), names.asset(quote)] = Hop(code, aclass, inverted=False)
        hops[names.asset(quote), names.asset(base)] = Hop(code, aclass, inverted=True)
    if (start, target) in hops:
        return [hops[start, target]]
    middles = [middle for first, middle in hops if first == start and (middle, target) in hops]
    # the deepest markets
    middle = min(middles, key=lambda name: name not in ("USD", "EUR", "BTC"), default=None)
    return [hops[start, middle], hops[middle, target]] if middle else None
