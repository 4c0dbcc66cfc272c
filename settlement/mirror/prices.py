"""Prices from the account's own latest trades.

Good for sizing an amount, never for settling one.
"""

from collections import defaultdict
from decimal import Decimal
from typing import NamedTuple

from accounts.models import Account
from kraken_gateway.names import split_suffix
from settlement.db import fetch_as, sql_file
from settlement.mirror.reference import names_for

# how many of the latest trades are searched; the second only if the first gives no price
DEPTHS = (500, 50_000)
Rates = dict[str, dict[str, Decimal]]  # from an asset, to another; the latest traded first
_LATEST_PRICES = sql_file(__file__, "latest_prices")


class _LatestTrade(NamedTuple):
    symbol: str
    quantity: Decimal
    amount: Decimal


def price(account: Account, asset: str) -> Decimal | None:
    """One unit of the asset in the account's reporting currency.

    Use `Prices` for more than one asset.
    """
    return Prices(account).of(asset)


class Prices:
    def __init__(self, account: Account) -> None:
        self._account = account
        self._names = names_for(account)
        self._rates: dict[int, Rates] = {}
        self._known: dict[tuple[str, str], Decimal | None] = {}

    def of(self, asset: str, currency: str = "") -> Decimal | None:
        """Direct, inverse, or through one other asset.

        The currency is the reporting one unless given.
        """
        if (asset, currency) not in self._known:
            target = self._names.asset(currency or self._account.reporting_currency)
            self._known[asset, currency] = self._find(split_suffix(asset)[0], target)
        return self._known[asset, currency]

    def _find(self, asset: str, currency: str) -> Decimal | None:
        if asset == currency:
            return Decimal(1)
        for depth in DEPTHS:
            rates = self._read(depth)
            if currency in rates[asset]:
                return rates[asset][currency]
            for middle, rate in rates[asset].items():
                if currency in rates[middle]:
                    return rate * rates[middle][currency]
        return None

    def _read(self, depth: int) -> Rates:
        if depth not in self._rates:
            params = {"account": self._account.pk, "depth": depth}
            trades = fetch_as(_LatestTrade, _LATEST_PRICES, params)
            rates = self._rates[depth] = defaultdict(dict)
            for trade in trades:
                if pair := self._names.pair(trade.symbol):
                    base, quote = pair
                    rates[base].setdefault(quote, trade.amount / trade.quantity)
                    rates[quote].setdefault(base, trade.quantity / trade.amount)
        return self._rates[depth]
