"""The files that people upload: the firm's books, right or wrong, and forgeries of Kraken's
records.
"""

import csv
import io
import json
from datetime import UTC, datetime, timedelta
from decimal import Decimal

from tests.simulation.auditor.facts import BookError

ERROR_USD = Decimal("180.25")


class Books:
    """The books of the trades so far. The wrong version has every error that the plan names."""

    def __init__(self, stage, steady_ids):
        """`steady_ids` are trades against the dollar that Kraken will never amend or hide."""
        self.random = stage.random
        trades = stage.firm.trades
        self.period = (
            _moment(trades[0].time) - timedelta(seconds=1),
            _moment(trades[-1].time) + timedelta(seconds=1),
        )
        self._right = {
            trade.id: _book_row(f"R{number}", trade) for number, trade in enumerate(trades)
        }
        self._wrong = dict(self._right)
        for kind, trade_id in zip(stage.plan.book_errors, steady_ids, strict=False):
            row = self._spoil(kind, self._right[trade_id])
            stage.facts.book_errors.append(
                BookError(kind, frozenset((row["ref"], row["trade_id"]))),
            )

    def as_csv(self, *, right):
        """Each file has its rows in another order, since the same bytes would not be imported
        twice.
        """
        rows = list((self._right if right else self._wrong).values())
        self.random.shuffle(rows)
        return _csv(rows)

    def _spoil(self, kind, row):
        if kind == "extra":
            row = row | {"ref": "R-extra", "trade_id": "no-such-trade", "quantity": "0.777"}
        elif kind != "missing":
            row = row | {kind: row[kind] + ERROR_USD}
        self._wrong[row["trade_id"]] = row
        if kind == "missing":
            del self._wrong[row["trade_id"]]
        return row


def forged_trade(trade, **changes):
    """A saved message of the Prime stream. `changes` are Kraken's fields."""
    base, quote = trade.symbol.split("-")
    row = {
        "TradeID": trade.id,
        "OrderID": trade.order_id,
        "Timestamp": _moment(trade.revised_at).isoformat(),
        "TransactTime": _moment(trade.time).isoformat(),
        "Symbol": trade.symbol,
        "Side": trade.side.capitalize(),
        "TradeStatus": "Confirmed",
        "Revision": trade.revision,
        "Quantity": trade.quantity,
        "Currency": base,
        "Price": trade.price,
        "Amount": trade.amount,
        "AmountCurrency": quote,
        "Fee": trade.fee,
        "FeeCurrency": trade.fee_asset,
    }
    return json.dumps({"type": "Trade", "data": [row | changes]}, default="{:f}".format)


def forged_entry(entry, amount):
    """A ledger export of one row."""
    row = {
        "txid": entry.id,
        "refid": entry.refid,
        "time": f"{_moment(entry.time):%Y-%m-%d %H:%M:%S}",
        "type": entry.type,
        "subtype": entry.subtype,
        "aclass": "currency",
        "asset": entry.asset,
        "amount": amount,
        "fee": entry.fee,
        "balance": entry.balance,
    }
    return _csv([row])


def _book_row(ref, trade):
    figures = {
        name: getattr(trade, name)
        for name in ("symbol", "side", "quantity", "price", "amount", "fee")
    }
    return {
        "ref": ref,
        "trade_id": trade.id,
        "time": _moment(trade.time).isoformat(),
        **figures,
        "fee_asset": trade.fee_asset,
    }


def _csv(rows):
    text = io.StringIO()
    writer = csv.DictWriter(text, rows[0])
    writer.writeheader()
    for row in rows:
        writer.writerow(
            {
                name: f"{cell:f}" if isinstance(cell, Decimal) else cell
                for name, cell in row.items()
            },
        )
    return text.getvalue()


def _moment(unix_time):
    return datetime.fromtimestamp(float(unix_time), UTC)
