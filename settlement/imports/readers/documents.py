from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal
from typing import Any, Literal

from msgspec import Struct

Kind = Literal[
    "ledger",
    "spot_trades",
    "prime_trades",
    "batches",
    "assets",
    "pairs",
    "balances",
    "books",
]


class BookRow(Struct, frozen=True, kw_only=True, gc=False):
    """A trade or an order, as the firm booked it."""

    line: int
    ref: str
    trade_id: str
    order_id: str
    time: datetime
    symbol: str
    side: Literal["buy", "sell"]
    quantity: Decimal
    price: Decimal | None
    amount: Decimal | None
    fee: Decimal | None
    fee_asset: str
    time_is_date: bool = False  # `time` is then the start of that day in the books' time zone


@dataclass
class Document:
    """Records of one kind.

    `rows` can raise FileRefused as late as its end, so nothing counts until then.
    """

    name: str
    kind: Kind
    rows: Iterator[Any] = field(default_factory=lambda: iter(()))
    skipped: int = 0  # final once `rows` is exhausted
    # our column -> the header it was read from
    columns: dict[str, str] = field(default_factory=dict)
    ignored_columns: list[str] = field(default_factory=list)
