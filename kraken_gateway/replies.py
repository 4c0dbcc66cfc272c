"""Pure parsers for the replies that the service stores, fresh from Kraken or saved in a file."""

from collections import Counter
from datetime import datetime
from decimal import localcontext
from typing import Any, Literal

from kraken_gateway.errors import Unreadable
from kraken_gateway.fields import WIDE, ZERO, Row, keyed, listed, loads
from kraken_gateway.names import Names
from kraken_gateway.records import (
    Asset,
    Balance,
    Batch,
    Funding,
    LedgerEntry,
    Leg,
    LegTransfer,
    Pair,
    Trade,
)

__all__ = [
    "Unreadable",
    "loads",
    "parse_assets",
    "parse_balances",
    "parse_batch",
    "parse_funding",
    "parse_ledger",
    "parse_pairs",
    "parse_prime_trades",
    "parse_trades",
]

Side = Literal["buy", "sell"]
_SIDES: dict[str, Side] = {"buy": "buy", "sell": "sell"}
_NAMES = Names()


def _documented(names: str) -> frozenset[str]:
    return frozenset(names.split())


_LEDGER_FIELDS = _documented("refid time type subtype aclass asset amount fee balance amount_token")
_TRADE_FIELDS = _documented("""
    ordertxid postxid pair time type ordertype tradeordertype price cost fee vol margin leverage
    misc trade_id maker aclass ext_exec_id ledgers posstatus cprice ccost cfee cvol cmargin net
    trades
""")
_PRIME_FIELDS = _documented("""
    TradeID OrderID Timestamp TransactTime Symbol Side AggressorSide Quantity Currency Amount
    AmountCurrency DealtCurrency Price Fee FeeCurrency TradeStatus ExecType Revision TradeAction
    TradeSource QuoteID RFQID MarketAccount CustomerUser
""")
_FUNDING_FIELDS = _documented("""
    method network aclass asset refid txid info amount fee time status status-prop key originators
""")
_BATCH_FIELDS = _documented("id attributes legs trade_ids")
_BATCH_ATTRIBUTES = _documented("status confirmed created_at updated_at trade_count asset_kind")
_LEG_FIELDS = _documented(
    "asset amount direction status can_settle settled_at latest_spot_transfer transfers",
)


def parse_assets(result: Any) -> list[Asset]:
    return [
        Asset(
            code=code,
            altname=row.word("altname"),
            aclass=row.text("aclass"),
            decimals=row.count("decimals", 100),
        )
        for code, row in keyed(result, "asset")
    ]


def parse_pairs(result: Any) -> list[Pair]:
    return [
        Pair(
            code=code,
            altname=row.word("altname"),
            wsname=row.text("wsname"),
            base=row.word("base"),
            quote=row.word("quote"),
            aclass_base=row.text("aclass_base") or "currency",
            pair_decimals=row.count("pair_decimals", 100) if row.has("pair_decimals") else None,
            lot_decimals=row.count("lot_decimals", 100) if row.has("lot_decimals") else None,
            tick_size=row.maybe(row.number, "tick_size"),
            ordermin=row.maybe(row.number, "ordermin"),
            costmin=row.maybe(row.number, "costmin"),
            status=row.text("status"),
        )
        for code, row in keyed(result, "pair")
    ]


def parse_balances(result: Any) -> list[Balance]:
    balances = []
    with localcontext(WIDE):
        for asset, row in keyed(result, "balance"):
            balance = row.number("balance")
            credit, used = row.number("credit", ZERO), row.number("credit_used", ZERO)
            available = balance + credit - used - row.number("hold_trade", ZERO)
            balances.append(
                Balance(
                    asset=asset,
                    balance=balance,
                    available=available,
                    credit=credit,
                    credit_used=used,
                ),
            )
    return balances


def parse_ledger(result: Any) -> list[LedgerEntry]:
    """Entries in the reply's order, from a Ledgers result or QueryLedgers' bare map."""
    return [
        LedgerEntry(
            entry_id=entry_id,
            refid=row.text("refid"),
            time=row.seconds("time"),
            type=row.word("type"),
            subtype=row.text("subtype"),
            asset=row.word("asset"),
            amount=row.number("amount"),
            fee=row.number("fee"),
            balance=row.maybe(row.number, "balance"),
            aclass=row.text("aclass"),
            extra=row.extra(_LEDGER_FIELDS),
        )
        for entry_id, row in keyed(_unwrapped(result, "ledger"), "ledger entry")
    ]


def parse_trades(result: Any) -> list[Trade]:
    """Trades in the reply's order, from a TradesHistory result or QueryTrades' bare map."""
    return [
        _spot_trade(trade_id, row) for trade_id, row in keyed(_unwrapped(result, "trades"), "trade")
    ]


def _unwrapped(result: Any, name: str) -> Any:
    return result.get(name, result) if isinstance(result, dict) else result


def read_side(row: Row, name: str) -> Side:
    if side := _SIDES.get(row.text(name).lower()):
        return side
    raise row.refuse(name, "is neither buy nor sell")


def _spot_trade(trade_id: str, row: Row) -> Trade:
    time = row.seconds("time")
    return Trade(
        source="spot",
        trade_id=trade_id,
        order_id=row.text("ordertxid"),
        symbol=row.word("pair"),
        side=read_side(row, "type"),
        quantity=row.number("vol"),
        amount=row.number("cost"),
        price=row.maybe(row.number, "price"),
        fee=row.number("fee"),
        fee_asset="",
        executed_at=time,
        revised_at=time,
        margin=row.number("margin", ZERO) > 0 or "closing" in row.text("misc"),
        extra=row.extra(_TRADE_FIELDS),
    )


def parse_prime_trades(message: dict[str, Any]) -> list[Trade]:
    """The trades in one message of the Prime Trade stream."""
    envelope = Row(message, "Trade message")
    removed_at = envelope.time("ts") if envelope.text("action") == "Remove" else None
    return [
        _prime_trade(Row(fields, "Prime trade"), removed_at) for fields in envelope.items("data")
    ]


def _prime_trade(row: Row, removed_at: datetime | None) -> Trade:
    trade_id = row.word("TradeID")
    row.label = f"Prime trade {trade_id}"
    symbol, quantity, amount = row.word("Symbol"), row.number("Quantity"), row.number("Amount")
    status, revised_at = row.word("TradeStatus").lower(), row.time("Timestamp")
    if status in ("canceled", "cancelled"):
        status = "cancelled"
    elif removed_at:
        status, revised_at = "cancelled", removed_at
    fields = row.fields
    usual_units = symbol == f"{fields.get('Currency')}-{fields.get('AmountCurrency')}"
    quote_sized, known = (False, _PRIME_FIELDS) if usual_units else _unusual_units(row, symbol)
    return Trade(
        source="prime",
        trade_id=trade_id,
        order_id=row.text("OrderID"),
        symbol=symbol,
        side=read_side(row, "Side"),
        quantity=amount if quote_sized else quantity,
        amount=quantity if quote_sized else amount,
        price=row.number("Price") if fields.get("Price") not in (None, "") else None,
        fee=row.number("Fee", ZERO),
        fee_asset=row.text("FeeCurrency"),
        executed_at=row.time("TransactTime"),
        revised_at=revised_at,
        revision=0 if fields.get("Revision") is None else row.count("Revision"),
        status=status,
        quote_sized=quote_sized,
        extra=row.extra(known),
    )


def _unusual_units(row: Row, symbol: str) -> tuple[bool, frozenset[str]]:
    """Whether the trade is sized in the quote asset, and which of its fields count as known.

    A field that names a unit outside the pair does not count as known, so it stays on show.
    """
    base, quote = _NAMES.pair(symbol) or (None, None)
    units = {
        name: _NAMES.asset(row.text(name))
        for name in ("Currency", "AmountCurrency")
        if row.has(name)
    }
    quote_sized = (
        units["Currency"] == quote
        if "Currency" in units
        else units.get("AmountCurrency", "") == base
    )
    expected = (
        {"Currency": quote, "AmountCurrency": base}
        if quote_sized
        else {"Currency": base, "AmountCurrency": quote}
    )
    return quote_sized, _PRIME_FIELDS - {
        name for name, unit in units.items() if unit != expected[name]
    }


def parse_batch(batch: Any) -> Batch:
    row = Row(batch, "batch")
    row.label = f"batch {row.word('id')}"
    attributes = row.child("attributes")
    legs = tuple(_leg(leg) for leg in row.children("legs"))
    for asset, times in Counter(_NAMES.asset(leg.asset) for leg in legs).items():
        if times > 1:
            raise Unreadable(f"{row.label}: legs lists {asset} twice")
    return Batch(
        batch_id=row.word("id"),
        asset_kind=attributes.word("asset_kind"),
        status=attributes.word("status"),
        confirmed=attributes.flag("confirmed"),
        created_at=attributes.milliseconds("created_at"),
        updated_at=attributes.maybe(attributes.milliseconds, "updated_at"),
        trade_count=attributes.count("trade_count"),
        legs=legs,
        trade_ids=row.maybe(row.words, "trade_ids"),
        extra=(row.extra(_BATCH_FIELDS) or {}) | (attributes.extra(_BATCH_ATTRIBUTES) or {})
        or None,
    )


def _leg(row: Row) -> Leg:
    latest = row.maybe(row.child, "latest_spot_transfer")
    return Leg(
        asset=row.word("asset"),
        amount=row.number("amount"),
        direction=row.word("direction"),
        status=row.word("status"),
        can_settle=row.flag("can_settle"),
        settled_at=row.maybe(row.milliseconds, "settled_at"),
        latest_transfer=latest.extra(frozenset()) if latest else None,
        transfers=tuple(
            LegTransfer(
                external_id=transfer.word("external_transfer_id"),
                amount=transfer.number("amount"),
            )
            for transfer in row.maybe(row.children, "transfers") or ()
        ),
        extra=row.extra(_LEG_FIELDS),
    )


def parse_funding(kind: Literal["deposit", "withdrawal"], result: Any) -> list[Funding]:
    """Deposits or withdrawals, from a bare list or a page, whose key Kraken leaves unclear."""
    if isinstance(result, dict):
        result = result.get(f"{kind}s", result.get(kind))
        result = [result] if isinstance(result, dict) else result
    return [
        Funding(
            kind=kind,
            refid=row.word("refid"),
            asset=row.word("asset"),
            amount=row.number("amount"),
            fee=row.number("fee", ZERO),
            time=row.seconds("time"),
            status=row.word("status").lower(),
            status_prop=row.text("status-prop"),
            extra=row.extra(_FUNDING_FIELDS),
        )
        for row in listed(result, kind)
    ]
