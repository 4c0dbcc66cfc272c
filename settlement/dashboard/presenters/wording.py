"""Codes and records in a few words."""

from settlement.dashboard.presenters.amounts import digits
from settlement.imports.models import BookRow
from settlement.mirror.models import LedgerEntry, Trade
from settlement.orders.models import Order


def words(code: object) -> str:
    text = str(code).replace("_", " ")
    return text[:1].upper() + text[1:]


def trade_in_words(trade: Trade | BookRow | Order) -> str:
    return f"{words(trade.side)} {digits(trade.quantity)} {trade.symbol}"


def entry_in_words(entry: LedgerEntry) -> str:
    return f"{words(entry.type)} of {digits(entry.amount)} {entry.asset}"
