"""Turns a table's rows into records: one builder for each kind."""

from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache
from operator import itemgetter
from typing import Literal

from kraken_gateway.records import MAIN_WALLET, Extra, LedgerEntry, Trade
from settlement.imports.readers.cells import Texts, asset_case, replace_assets
from settlement.imports.readers.documents import BookRow
from settlement.imports.readers.layouts import Layout
from settlement.imports.readers.numbers import Numbers
from settlement.imports.readers.problems import BadValue, bad_cell
from settlement.imports.readers.times import Times, join

Side = Literal["buy", "sell"]
# Takes a line number and the row's cells, with one empty cell added to stand for every absent
# column.
Builder = Callable[[int, list[str]], LedgerEntry | Trade | BookRow | None]

NUMBER_COLUMNS = ("amount", "fee", "balance", "price", "cost", "vol", "margin", "quantity")
_SIDES: dict[str, Side] = {
    **dict.fromkeys(("buy", "b", "bought", "bot", "purchase"), "buy"),
    **dict.fromkeys(("sell", "s", "sold", "sld", "sale"), "sell"),
}
_MAY_BE_PENDING = ("deposit", "withdrawal")
_remembered = lru_cache(maxsize=4096)  # for columns with few distinct values


@dataclass
class Columns:
    """A table's layout, with the readers of its cells."""

    layout: Layout
    texts: Texts
    numbers: Numbers
    times: Times

    def picker(self, names: str) -> Callable[[list[str]], tuple[str, ...]]:
        return itemgetter(*(self.layout.positions.get(name, -1) for name in names.split()))

    def side(self, cell: str, column: str) -> Side:
        if side := _SIDES.get(self.texts.required(cell, column).lower()):
            return side
        raise bad_cell(column, cell, "is neither buy nor sell")

    def code(self, cell: str, column: str) -> str:
        return asset_case(self.texts.required(cell, column))

    def word(self, cell: str, column: str) -> str:
        return self.texts.name(cell, column).lower()

    def wallet(self, cell: str) -> str:
        return (
            " / ".join(" ".join(part.split()) for part in self.word(cell, "wallet").split("/"))
            or MAIN_WALLET
        )

    def extra(self, cells: list[str]) -> Extra:
        found: dict[str, str] = {}
        for position in self.layout.unknown:
            header = self.texts.free(self.layout.headers[position], "header")
            if not header or header in found:
                header = f"column {position + 1}"
            if text := self.texts.free(cells[position], header):
                found[header] = str(text)
        return found or None


def ledger_builder(columns: Columns) -> Builder:
    pick = columns.picker("txid refid time type subtype aclass asset wallet amount fee balance")
    name, numbers, has_extra = columns.texts.name, columns.numbers, bool(columns.layout.unknown)
    word = _remembered(columns.word)
    code = _remembered(columns.code)
    read_wallet = _remembered(columns.wallet)

    def build(line: int, cells: list[str]) -> LedgerEntry | None:
        txid, refid, time, kind, subtype, aclass, asset, wallet, amount, fee, balance = pick(cells)
        if not (entry_id := name(txid, "txid")):
            if (
                word(kind, "type") not in _MAY_BE_PENDING
                and numbers.optional(balance, "balance") is not None
            ):
                raise BadValue(
                    "txid is empty, though the row has a balance; export the ledger again",
                )
            return None  # a pending deposit or withdrawal, listed again once it is posted
        if not (kind := word(kind, "type")):
            raise BadValue("type is empty")
        return LedgerEntry(
            entry_id=entry_id,
            refid=name(refid, "refid"),
            time=columns.times.exact(time),
            type=kind,
            subtype=word(subtype, "subtype"),
            aclass=word(aclass, "aclass"),
            asset=code(asset, "asset"),
            wallet=read_wallet(wallet),
            amount=numbers.required(amount, "amount"),
            fee=numbers.required(fee, "fee"),
            balance=numbers.optional(balance, "balance"),
            extra=columns.extra(cells) if has_extra else None,
        )

    return build


def trade_builder(columns: Columns) -> Builder:
    pick = columns.picker("txid ordertxid pair time type price cost fee vol margin misc")
    name, read_time, has_extra = (
        columns.texts.name,
        columns.times.exact,
        bool(columns.layout.unknown),
    )
    required, optional = columns.numbers.required, columns.numbers.optional
    read_side, code = _remembered(columns.side), _remembered(columns.code)

    def build(line: int, cells: list[str]) -> Trade:
        txid, ordertxid, pair, time, side, price, cost, fee, vol, margin, misc = pick(cells)
        executed_at = read_time(time)
        trade = Trade(
            source="spot",
            trade_id=name(txid, "txid"),
            order_id=name(ordertxid, "ordertxid"),
            symbol=code(pair, "pair"),
            side=read_side(side, "type"),
            quantity=required(vol, "vol"),
            amount=required(cost, "cost"),
            price=optional(price, "price"),
            fee=required(fee, "fee"),
            fee_asset="",
            executed_at=executed_at,
            revised_at=executed_at,
            margin=(optional(margin, "margin") or 0) > 0 or "closing" in misc.lower(),
            extra=columns.extra(cells) if has_extra else None,
        )
        if not trade.trade_id:
            raise BadValue("txid is empty")
        if trade.quantity < 0 or trade.amount < 0:
            raise BadValue("vol or cost is negative, which Kraken never writes")
        return trade

    return build


class _Signs:
    """Drops the signs of the books' figures, and refuses signs that cannot be right.

    The books may sign amounts as cash, so that a buy is negative, or as a position, so that a sell
    is negative. One file cannot do both.
    """

    def __init__(self) -> None:
        self._first_negative: tuple[Side, int] | None = None

    def quantity(self, value: Decimal, side: Side) -> Decimal:
        if not value:
            raise BadValue("quantity is zero")
        if side == "buy":
            raise BadValue(f"quantity {value:f} is negative on a buy")
        return value.copy_abs()

    def amount(self, value: Decimal, side: Side, line: int) -> Decimal:
        if value:
            first_side, first_line = self._first_negative = self._first_negative or (side, line)
            if side != first_side:
                raise BadValue(
                    f"amount {value:f} is negative on a {side},"
                    f" and so is the amount of the {first_side} in line {first_line};"
                    " only one side may have negative amounts",
                )
        return value.copy_abs()


def book_builder(columns: Columns, aliases: dict[str, str]) -> Builder:
    pick = columns.picker(
        "ref trade_id order_id date time symbol side quantity price amount fee fee_asset",
    )
    name, read_time = columns.texts.name, columns.times.read
    required, optional = columns.numbers.required, columns.numbers.optional
    aliases = {
        asset_case(ours.strip()): asset_case(krakens.strip()) for ours, krakens in aliases.items()
    }
    read_symbol = _remembered(lambda cell: replace_assets(columns.code(cell, "symbol"), aliases))
    read_asset = _remembered(
        lambda cell: replace_assets(asset_case(name(cell, "fee_asset")), aliases),
    )
    read_side, signs = _remembered(columns.side), _Signs()

    def build(line: int, cells: list[str]) -> BookRow:
        (
            ref,
            trade_id,
            order_id,
            date,
            time,
            symbol,
            side_cell,
            size,
            rate,
            total,
            fee,
            fee_asset,
        ) = pick(cells)
        moment, is_date = read_time(join(date, time) if date and time else time or date)
        side = read_side(side_cell, "side")
        quantity = required(size, "quantity")
        price = optional(rate, "price")
        amount = optional(total, "amount")
        if price is None:
            if amount is None:
                raise BadValue("price and amount are both empty")
        elif price.is_signed() and price:
            raise bad_cell("price", rate, "is negative")
        return BookRow(
            line=line,
            ref=ref and name(ref, "ref"),
            trade_id=trade_id and name(trade_id, "trade_id"),
            order_id=order_id and name(order_id, "order_id"),
            time=moment,
            time_is_date=is_date,
            symbol=read_symbol(symbol),
            side=side,
            quantity=quantity
            if quantity and not quantity.is_signed()
            else signs.quantity(quantity, side),
            price=price,
            amount=signs.amount(amount, side, line)
            if amount is not None and amount.is_signed()
            else amount,
            fee=optional(fee, "fee"),
            fee_asset=read_asset(fee_asset),
        )

    return build
