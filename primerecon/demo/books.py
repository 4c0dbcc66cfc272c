"""The firm's own record of its trades, as its back office would export it."""

import csv
import io
from collections.abc import Sequence
from datetime import UTC, datetime

from kraken_gateway.sandbox import Firm

_HEADER = (
    "Ref",
    "Trade ID",
    "Trade Date",
    "Symbol",
    "B/S",
    "Qty",
    "Price",
    "Amount",
    "Fee",
    "Fee Asset",
)


def books_of(firm: Firm, *, with_faults: bool) -> io.BytesIO:
    rows = [
        [
            f"BK-{number:05}",
            trade.id,
            datetime.fromtimestamp(int(trade.time), UTC).isoformat(),
            f"{trade.pair.base.name}/{trade.pair.quote.name}",
            trade.side,
            *(f"{figure:f}" for figure in (trade.quantity, trade.price, trade.amount, trade.fee)),
            trade.fee_asset,
        ]
        for number, trade in enumerate(sorted(firm.trades, key=lambda trade: trade.time), start=1)
    ]
    text = io.StringIO()
    csv.writer(text).writerows([_HEADER, *(_spoiled(rows) if with_faults else rows)])
    return io.BytesIO(text.getvalue().encode())


def _spoiled(rows: Sequence[list[str]]) -> list[list[str]]:
    """One side reversed, one trade booked twice, and two left out."""
    reversed_side, booked_twice = rows[-6], rows[-20]
    reversed_side[4] = "sell" if reversed_side[4] == "buy" else "buy"
    return [*rows[:-32], *rows[-30:], ["BK-MANUAL-1", *booked_twice[1:]]]
