"""The assets and markets on offer, under each of Kraken's names for them."""

from dataclasses import dataclass
from decimal import Decimal

CURRENCY = "currency"
TOKENIZED = "tokenized_asset"
FIAT = frozenset({"USD", "EUR"})


@dataclass(frozen=True)
class Asset:
    name: str
    code: str
    altname: str
    decimals: int
    display_decimals: int
    aclass: str = CURRENCY


@dataclass(frozen=True)
class Pair:
    code: str
    base: Asset
    quote: Asset
    price_decimals: int
    lot_decimals: int
    cost_decimals: int
    order_min: Decimal
    opening_price: Decimal

    @property
    def name(self) -> str:
        return f"{self.base.name}/{self.quote.name}"

    @property
    def altname(self) -> str:
        return self.base.altname + self.quote.altname

    @property
    def wsname(self) -> str:
        return f"{self.base.altname}/{self.quote.altname}"

    @property
    def prime_symbol(self) -> str:
        return f"{self.base.name}-{self.quote.name}"

    @property
    def tick(self) -> Decimal:
        return Decimal(1).scaleb(-self.price_decimals)

    @property
    def cost_min(self) -> Decimal:
        return Decimal("0.5" if self.quote.name in FIAT else "0.00002")


ASSETS = {
    asset.name: asset
    for asset in (
        Asset("USD", "ZUSD", "USD", 4, 2),
        Asset("EUR", "ZEUR", "EUR", 4, 2),
        Asset("BTC", "XXBT", "XBT", 10, 5),
        Asset("ETH", "XETH", "ETH", 10, 5),
        Asset("SOL", "SOL", "SOL", 10, 5),
        Asset("DOGE", "XXDG", "XDG", 8, 2),
        Asset("XTZ", "XTZ", "XTZ", 8, 6),
        Asset("PEPE", "PEPE", "PEPE", 2, 0),
        Asset("USDT", "USDT", "USDT", 8, 4),
        Asset("KFEE", "KFEE", "FEE", 2, 2),
        Asset("AAPLx", "AAPLx", "AAPLx", 8, 5, TOKENIZED),
        Asset("TSLAx", "TSLAx", "TSLAx", 8, 5, TOKENIZED),
    )
}

PAIRS = [
    Pair(
        code,
        ASSETS[base],
        ASSETS[quote],
        price_places,
        lot_places,
        cost_places,
        Decimal(minimum),
        Decimal(price),
    )
    for code, base, quote, price_places, lot_places, cost_places, minimum, price in (
        ("XXBTZUSD", "BTC", "USD", 1, 8, 5, "0.00005", "64000"),
        ("XETHZUSD", "ETH", "USD", 2, 8, 5, "0.002", "2500"),
        ("SOLUSD", "SOL", "USD", 2, 8, 5, "0.02", "150"),
        ("XDGUSD", "DOGE", "USD", 7, 8, 9, "30", "0.12"),
        ("XTZUSD", "XTZ", "USD", 4, 8, 5, "5", "0.8"),
        ("PEPEUSD", "PEPE", "USD", 9, 5, 9, "500000", "0.00001"),
        ("USDTZUSD", "USDT", "USD", 5, 8, 8, "5", "1"),
        ("ZEURZUSD", "EUR", "USD", 5, 8, 5, "4", "1.08"),
        ("XXBTZEUR", "BTC", "EUR", 1, 8, 5, "0.00005", "59260"),
        ("XETHZEUR", "ETH", "EUR", 2, 8, 5, "0.002", "2315"),
        ("SOLEUR", "SOL", "EUR", 2, 8, 5, "0.02", "139"),
        ("XETHXXBT", "ETH", "BTC", 5, 8, 10, "0.002", "0.03906"),
        ("AAPLxUSD", "AAPLx", "USD", 2, 8, 5, "0.01", "230"),
        ("TSLAxUSD", "TSLAx", "USD", 2, 8, 5, "0.01", "350"),
    )
]

ASSET_BY_ANY_NAME = {
    name: asset for asset in ASSETS.values() for name in (asset.name, asset.code, asset.altname)
}
PAIR_BY_ANY_NAME = {
    name: pair
    for pair in PAIRS
    for name in (
        pair.code,
        pair.altname,
        pair.name,
        pair.wsname,
        pair.prime_symbol,
        pair.name.replace("/", ""),
    )
}
PERPETUALS = {f"PF_{name}": PAIR_BY_ANY_NAME[name] for name in ("XBTUSD", "ETHUSD", "SOLUSD")}


def asset_named(name: str) -> Asset:
    """An unlisted name is a delisted or suffixed asset (BTC.F), which a ledger may still hold."""
    if name in ASSET_BY_ANY_NAME:
        return ASSET_BY_ANY_NAME[name]
    stem, _, suffix = name.partition(".")
    if parent := ASSET_BY_ANY_NAME.get(stem):
        code = f"{parent.altname}.{suffix}"
        return Asset(
            f"{parent.name}.{suffix}",
            code,
            code,
            parent.decimals,
            parent.display_decimals,
            parent.aclass,
        )
    return Asset(name, name, name, 8, 5)


def pair_named(name: str) -> Pair:
    pair = PAIR_BY_ANY_NAME.get(name) or PERPETUALS.get(name)
    if pair is None:
        raise ValueError(
            f"The sandbox has no market {name!r}; it has {', '.join(pair.name for pair in PAIRS)}",
        )
    return pair
