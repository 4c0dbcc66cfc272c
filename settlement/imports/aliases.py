"""Telling a harmless alias from one that would pass off a booking in one asset as another.

An alias from the firm's BITCOIN to BTC only respells a name. An alias from USDT to USD swaps two of
Kraken's assets, and would hide a trade that was booked in the wrong one.
"""

from accounts.models import Account
from kraken_gateway.names import Names, spellings, split_suffix
from settlement.imports.readers.cells import asset_case
from settlement.mirror.models import Chain
from settlement.mirror.reference import Precision, names_for

# These count as Kraken's assets even in an account that has no listing of assets.
_STABLECOINS = ("USDT", "USDC")


def respellings(account: Account, aliases: dict[str, str]) -> dict[str, str]:
    """The aliases, less each one that turns an asset or a pair of Kraken's into another."""
    if not aliases:
        return {}
    names = names_for(account)
    held = Chain.objects.filter(account=account).values_list("asset", flat=True)
    listed = {*Precision(account).listed, *held, *_STABLECOINS}
    return {
        ours: krakens
        for ours, krakens in aliases.items()
        if not _swaps(asset_case(ours.strip()), asset_case(krakens.strip()), names, listed)
    }


def _swaps(ours: str, krakens: str, names: Names, listed: set[str]) -> bool:
    def is_listed(code: str) -> bool:
        asset = split_suffix(names.asset(code))[0]
        return asset in listed or len(spellings(asset)) > 1

    if is_listed(ours):
        # some books name a pair by its base alone
        base, _ = names.pair(krakens) or (names.asset(krakens), "")
        return split_suffix(names.asset(ours))[0] != split_suffix(base)[0]
    pair = names.pair(ours)
    readings = [pair] if pair else [(ours[:cut], ours[cut:]) for cut in range(1, len(ours))]
    is_pair = any(is_listed(base) and is_listed(quote) for base, quote in readings)
    return is_pair and names.market(ours) != names.market(krakens)
