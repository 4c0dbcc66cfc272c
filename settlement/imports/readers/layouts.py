"""Tells a table's kind from its header, and finds each column by name."""

import re
import unicodedata
from dataclasses import dataclass, field

from settlement.imports.readers.cells import clean
from settlement.imports.readers.documents import Kind
from settlement.imports.readers.options import BOOK_COLUMNS, ReadOptions
from settlement.imports.readers.problems import quoted

_EXPORTS: dict[Kind, tuple[str, str, str]] = {
    # Required columns, optional ones, and those of Kraken's that add nothing to check.
    "ledger": (
        "txid refid time type asset amount fee",
        "subtype aclass wallet balance",
        "subclass amountusd feeusd balanceusd feecurrency",
    ),
    "spot_trades": (
        "txid pair time type cost fee vol",
        "ordertxid price margin misc",
        "aclass subclass ordertype ledgers postxid posttxid posstatus posstatuscode cprice ccost"
        " cfee cvol cmargin "
        "net costusd trades",
    ),
}
# After our own name, the usual ones; then looser ones, which count only when nothing better is
# there.
_BOOK_HEADERS = {
    "ref": (
        (
            "reference ourref ourreference internalid internalref bookref bookid traderef ticket"
            " ticketid"
        ),
        "id refno",
    ),
    "trade_id": (
        "krakentradeid exchangetradeid venuetradeid execid executionid fillid",
        "txid krakenid",
    ),
    "order_id": ("krakenorderid exchangeorderid venueorderid ordertxid", ""),
    "date": ("tradedate executiondate transactiondate dealdate", ""),
    "time": (
        "timestamp datetime tradetime executiontime exectime executedat transacttime tradedatetime",
        "executed",
    ),
    "symbol": (
        "pair instrument currencypair ccypair tradingpair",
        "market ticker product security",
    ),
    "side": ("bs buysell buyorsell direction", "action type way tradetype"),
    "quantity": (
        "qty basequantity baseqty baseamount filledqty filledquantity execqty",
        "size volume vol units",
    ),
    "price": (
        "px tradeprice executionprice execprice fillprice unitprice",
        "avgprice averageprice avgpx rate",
    ),
    "amount": (
        "amt quoteamount grossamount notional consideration cost",
        "value gross proceeds total",
    ),
    "fee": ("fees feeamount commission", "comm"),
    "fee_asset": (
        "feecurrency feeccy feecoin commissioncurrency commissionccy commissionasset",
        "",
    ),
}
_BOOK_NEEDS = (("time", "date"), ("symbol",), ("side",), ("quantity",), ("price", "amount"))
_EXPORT_SIGNS = ({"refid", "asset", "balance"}, {"ordertxid", "vol", "misc"})
_CHOSEN = -1


def header_key(header: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", header).casefold())


_BOOK_KEYS = {
    key: (column, rank)
    for column in BOOK_COLUMNS
    for rank, keys in enumerate((header_key(column), *_BOOK_HEADERS[column]))
    for key in keys.split()
}
_BOOK_KEYS |= {
    key + "utc": found for key, found in _BOOK_KEYS.items() if found[0] in ("time", "date")
}


@dataclass
class Layout:
    kind: Kind
    headers: list[str]
    positions: dict[str, int] = field(default_factory=dict)
    # columns of an export that Kraken does not document
    unknown: list[int] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)
    clashes: list[str] = field(default_factory=list)

    @property
    def in_utc(self) -> bool:
        named = (
            self.headers[self.positions[column]]
            for column in ("time", "date")
            if column in self.positions
        )
        return self.kind != "books" or any(header_key(header).endswith("utc") for header in named)

    def fault(self) -> str:
        """Why the table cannot be read, if it cannot."""
        missing = ", ".join(self.missing)
        if not missing:
            return "; ".join(self.clashes)
        if self.kind != "books":
            return (
                f"this looks like a Kraken export, but it has no column {missing};"
                " export it with all fields"
            )
        found = ", ".join(quoted(header) for header in self.headers[:30] if header)
        return (
            f"the header ({found}) is not that of a Kraken export,"
            f" and as books it has no column for {missing}; "
            "name columns with --column HEADER=NAME"
        )


def recognise(cells: list[str], options: ReadOptions) -> Layout:
    """The best reading of a row as a header. It may still lack columns."""
    headers = [clean(cell) for cell in cells]
    keys = {header_key(header) for header in headers}
    if "txid" not in keys and not any(signs <= keys for signs in _EXPORT_SIGNS):
        return book_layout(headers, options)
    export = _export_layout(
        "spot_trades" if keys & {"ordertxid", "pair", "vol"} else "ledger",
        headers,
    )
    # A trades export that lacks a column must not pass for the firm's own books.
    is_krakens = keys & {"refid", "ordertxid"} and "txid" not in map(header_key, options.columns)
    return export if is_krakens or not export.missing else book_layout(headers, options)


def _export_layout(kind: Kind, headers: list[str]) -> Layout:
    required, optional, unused = (names.split() for names in _EXPORTS[kind])
    layout = Layout(kind, headers)
    for position, key in enumerate(map(header_key, headers)):
        key = "time" if key == "timeutc" else key
        if key in layout.positions:
            layout.clashes.append(f"the column {key} appears twice")
        elif key in required or key in optional:
            layout.positions[key] = position
        elif key not in unused:
            layout.unknown.append(position)
    layout.missing = [column for column in required if column not in layout.positions]
    return layout


def book_layout(headers: list[str], options: ReadOptions) -> Layout:
    candidates: dict[str, list[tuple[int, int]]] = {}
    for position, header in enumerate(headers):
        if found := _book_column(header, options):
            candidates.setdefault(found[0], []).append((found[1], position))
    layout = Layout("books", headers)
    for column in BOOK_COLUMNS:
        if ranked := sorted(candidates.get(column, ())):
            layout.positions[column] = ranked[0][1]
            if len(ranked) > 1 and ranked[0][0] == ranked[1][0]:
                rivals = " and ".join(quoted(headers[position]) for _, position in ranked[:2])
                layout.clashes.append(
                    (
                        f"the columns {rivals} could both be {column}; rename one,"
                        f" or choose with --column HEADER={column}"
                    ),
                )
    layout.missing = [
        " or ".join(need) for need in _BOOK_NEEDS if not layout.positions.keys() & need
    ]
    return layout


def _book_column(header: str, options: ReadOptions) -> tuple[str, int] | None:
    if header in options.columns:
        return options.columns[header], _CHOSEN - 1
    key = header_key(header)
    for chosen, column in options.columns.items():
        if key and key == header_key(chosen):
            return column, _CHOSEN
    return _BOOK_KEYS.get(key)
