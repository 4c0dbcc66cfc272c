"""Comparing book rows with Kraken's trades.

Plain functions over plain values; docs/books.md gives the rules.
"""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from decimal import Decimal
from typing import NamedTuple

from settlement.db import plain

# Half a unit of these decimals is worth less than a cent. Any other asset is taken to be as dear as
# bitcoin.
_CENT_DECIMALS = {
    **dict.fromkeys(("USD", "EUR", "GBP", "CHF", "CAD", "AUD", "AED", "BRL", "MXN"), 2),
    **dict.fromkeys(("USDT", "USDC", "DAI", "PYUSD", "USDG", "EURC"), 2),
    **dict.fromkeys(("JPY", "KFEE"), 0),
}
_OTHER_DECIMALS = 7
ZERO = Decimal(0)


class Row(NamedTuple):
    """A book row. If a person has matched the row by hand, its ids are the ones they chose."""

    key: str
    ref: str
    trade_id: str
    order_id: str
    by_hand: bool
    time: datetime
    day_end: datetime | None
    symbol: str
    market: str
    side: str
    quantity: Decimal
    price: Decimal | None
    amount: Decimal | None
    fee: Decimal | None
    fee_asset: str

    @property
    def label(self) -> str:
        when = f"{self.time:%Y-%m-%d %H:%M:%S}"
        return self.ref or f"{self.side} {plain(self.quantity.normalize())} {self.symbol} at {when}"

    @property
    def value(self) -> Decimal:
        return self.quantity * (self.price or ZERO) if self.amount is None else self.amount


class Fill(NamedTuple):
    """A trade as it stands."""

    trade_id: str
    order_id: str
    source: str
    time: datetime
    symbol: str
    market: str
    base: str
    quote: str
    side: str
    quantity: Decimal
    price: Decimal | None
    amount: Decimal
    fee: Decimal
    fee_asset: str
    # a Spot trade's ledger entries, as asset and fee
    charged: Sequence[Sequence[str]] | None = None

    def is_quoted_in(self, asset: str) -> bool:
        return asset == self.quote if self.quote else self.market.endswith(asset.upper())


class Difference(NamedTuple):
    field: str
    at_kraken: Decimal | str
    in_books: Decimal | str


def differences(rows: Sequence[Row], fills: Sequence[Fill]) -> list[Difference]:
    """Where the rows, taken together, differ from the fills, taken together."""
    found, first = [], fills[0]
    if len({one.market for one in rows} | {one.market for one in fills}) > 1:
        symbols = _listed([fill.symbol for fill in fills]), _listed([row.symbol for row in rows])
        found.append(Difference("symbol", *symbols))
    if len({one.side for one in rows} | {one.side for one in fills}) > 1:
        sides = _listed([fill.side for fill in fills]), _listed([row.side for row in rows])
        found.append(Difference("side", *sides))
    if quantity_of(fills) != quantity_of(rows):
        found.append(Difference("quantity", quantity_of(fills), quantity_of(rows)))
    quote = _quote(first)
    found += _price(rows, fills, quote)
    if any(row.amount is not None for row in rows):
        amount, booked = sum((f.amount for f in fills), ZERO), sum((r.value for r in rows), ZERO)
        if not same_money(amount, booked, quote):
            found.append(Difference("amount", amount, booked))
    return found + _fee(rows, fills, quote)


def compared_again(earlier: Difference, rows: Sequence[Row], fills: Sequence[Fill]) -> bool:
    """Whether `differences` would show an earlier difference if the books still had it."""
    if earlier.field not in ("price", "amount", "fee"):
        return True  # every row has the other figures, and they are compared exactly
    if any(getattr(row, earlier.field) is None for row in rows):
        return False
    quote = _quote(fills[0])
    if earlier.field == "fee":
        named = {row.fee_asset for row in rows if row.fee_asset and row.fee}
        if any(_charged(fill, named, quote) is None for fill in fills):
            return False
        if isinstance(earlier.in_books, str):  # the fee's asset differed
            return all(row.fee_asset for row in rows if row.fee)
        return not _rounded_away(earlier, rows, rows[0].fee_asset or quote)
    return not _rounded_away(earlier, rows, quote)


def lost_figures(
    earlier: Sequence[Difference],
    differing: Sequence[Difference],
    rows: Sequence[Row],
    fills: Sequence[Fill],
) -> list[Difference]:
    """The earlier differences that have gone only because the figure can no longer be compared.

    For example, the fee was 5 in the books and 4 at Kraken, and the books were sent again with no
    fee column. The fee is not among the figures `differing` now, but it has not been put right.
    """
    fields = {one.field for one in differing}
    return [
        one for one in earlier if one.field not in fields and not compared_again(one, rows, fills)
    ]


def _rounded_away(earlier: Difference, rows: Sequence[Row], asset: str) -> bool:
    """Whether the books give the same wrong figure with fewer decimals, as 0.798 for 0.7984."""
    before = earlier.in_books
    total = sum((getattr(row, earlier.field) for row in rows), ZERO)
    booked = _average(rows) if earlier.field == "price" else total
    if (
        isinstance(before, str)
        or booked == earlier.at_kraken
        or _decimals(booked) >= _decimals(before)
    ):
        return False
    if earlier.field == "price":
        return _within(before, booked, max(_decimals(booked), 2, 2 - booked.adjusted()))
    return same_money(before, booked, asset)


def _quote(fill: Fill) -> str:
    return fill.quote or next((asset for asset in _CENT_DECIMALS if fill.is_quoted_in(asset)), "")


def quantity_of(parts: Sequence[Row] | Sequence[Fill]) -> Decimal:
    return sum((part.quantity for part in parts), ZERO)


def _listed(words: list[str]) -> str:
    return ", ".join(sorted(set(words)))


def _decimals(figure: Decimal) -> int:
    """Trailing zeros do not count: spreadsheets add and drop them."""
    return -int(figure.normalize().as_tuple().exponent)


def _within(one: Decimal, other: Decimal, decimals: int) -> bool:
    return abs(one - other) * 2 <= Decimal(1).scaleb(-decimals)


def same_money(one: Decimal, other: Decimal, asset: str) -> bool:
    shorter = min(_decimals(one), _decimals(other))
    return _within(one, other, max(shorter, _CENT_DECIMALS.get(asset, _OTHER_DECIMALS)))


def _average(parts: Sequence[Row] | Sequence[Fill]) -> Decimal:
    """Weighted by quantity. A part with no price counts at its amount."""
    if len(parts) == 1 and parts[0].price is not None:
        return parts[0].price
    worth = sum(
        ((p.amount or ZERO) if p.price is None else p.price * p.quantity for p in parts),
        ZERO,
    )
    return worth / (quantity_of(parts) or 1)


def _price(rows: Sequence[Row], fills: Sequence[Fill], quote: str) -> list[Difference]:
    stated = [row.price for row in rows if row.price is not None]
    if not stated or (price := _average(fills)) == (booked := _average(rows)):
        return []
    quantity = quantity_of(fills)
    # at least three significant digits
    decimals = max(*map(_decimals, stated), 2, 2 - price.adjusted())
    implied = sum((fill.amount for fill in fills), ZERO) / (quantity or 1)
    for exact in (price, implied):
        if _within(exact, booked, decimals) and (
            all(row.amount is not None for row in rows)  # the money is compared there
            or _within(
                exact * quantity,
                booked * quantity,
                _CENT_DECIMALS.get(quote, _OTHER_DECIMALS),
            )
            or (
                len(fills) > 1
                and _within(exact, booked, max(_decimals(fill.price or ZERO) for fill in fills))
            )
        ):
            return []
    return [Difference("price", _shown(price), _shown(booked))]


def _shown(price: Decimal) -> Decimal:
    return round(price, 18).normalize() if _decimals(price) > 18 else price


def _fee(rows: Sequence[Row], fills: Sequence[Fill], quote: str) -> list[Difference]:
    if any(row.fee is None for row in rows):
        return []
    named = {row.fee_asset for row in rows if row.fee_asset and row.fee}
    charged: defaultdict[str, Decimal] = defaultdict(Decimal)
    for fill in fills:
        if (fees := _charged(fill, named, quote)) is None:
            return []
        for asset, fee in fees:
            charged[asset] += fee
    charged = defaultdict(Decimal, {asset: fee for asset, fee in charged.items() if fee})
    # for a fee whose asset is left empty
    usual = next(iter(charged)) if len(charged) == 1 else quote
    booked: defaultdict[str, Decimal] = defaultdict(Decimal)
    for row in rows:
        if row.fee:
            booked[row.fee_asset or usual] += row.fee
    assets = sorted(charged.keys() | booked.keys())
    if all(same_money(charged[asset], booked[asset], asset) for asset in assets):
        return []
    if len(assets) == 1:
        return [Difference("fee", charged[assets[0]], booked[assets[0]])]
    at_kraken, in_books = (
        " + ".join(
            f"{plain(fees[asset].normalize())} {asset}".strip() for asset in assets if fees[asset]
        )
        or "0"
        for fees in (charged, booked)
    )
    return [Difference("fee", at_kraken, in_books)]


def _charged(fill: Fill, named: set[str], quote: str) -> list[tuple[str, Decimal]] | None:
    """A fill's fee, in the terms that the books use.

    Returns None if only the trade's ledger entries could say, and they have not arrived.
    """
    if fill.fee_asset:
        return [(fill.fee_asset, fill.fee)]
    others = {asset for asset in named if not fill.is_quoted_in(asset)}
    if others and fill.source == "spot":
        if not fill.charged:
            return None
        if any(asset in others and Decimal(fee) for asset, fee in fill.charged):
            return [(asset, Decimal(fee)) for asset, fee in fill.charged]
    return [(quote or min(named - others, default=""), fill.fee)]
