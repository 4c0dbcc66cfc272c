"""A firm's trades on credit, with every revision."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from decimal import Decimal

from kraken_gateway.sandbox.model.basics import rounded
from kraken_gateway.sandbox.model.markets import FIAT, TOKENIZED, Pair

ASSET_KINDS = ("currency", "tokenized_equity")
STATUSES = ("Pending", "Confirmed", "Canceled")


@dataclass(frozen=True, slots=True, kw_only=True)
class PrimeTrade:
    """A Prime trade.

    `side` and `quantity` always refer to the base asset, and `amount` to the quote asset, however
    the stream words the trade.
    """

    id: str
    order_id: str
    time: Decimal
    revised_at: Decimal
    revision: int = 0
    pair: Pair
    side: str
    quantity: Decimal
    price: Decimal
    amount: Decimal
    fee: Decimal
    fee_asset: str
    status: str
    quote_sized: bool

    def __post_init__(self) -> None:
        if self.side not in ("buy", "sell"):
            raise ValueError(f"side must be buy or sell, not {self.side!r}")
        if self.status not in STATUSES:
            raise ValueError(f"status must be one of {', '.join(STATUSES)}, not {self.status!r}")

    @property
    def symbol(self) -> str:
        return self.pair.prime_symbol

    @property
    def asset_kind(self) -> str:
        return "tokenized_equity" if self.pair.base.aclass == TOKENIZED else "currency"


def counter_value(pair: Pair, quantity: Decimal, price: Decimal) -> Decimal:
    return rounded(quantity * price, 2 if pair.quote.name in FIAT else 8)


def net(trades: Iterable[PrimeTrade], *, with_fees: bool) -> defaultdict[str, Decimal]:
    """Per asset, with money to the firm positive."""
    totals: defaultdict[str, Decimal] = defaultdict(Decimal)
    for trade in trades:
        sign = 1 if trade.side == "buy" else -1
        totals[trade.pair.base.name] += sign * trade.quantity
        totals[trade.pair.quote.name] -= sign * trade.amount
        if with_fees:
            totals[trade.fee_asset] -= trade.fee
    return totals


class Blotter:
    def __init__(self) -> None:
        self.latest: dict[str, PrimeTrade] = {}
        self.revisions: list[PrimeTrade] = []
        self.unbatched: dict[str, PrimeTrade] = {}
        self.hidden: set[str] = set()
        # Each is told the trade that changed, or None when only the position did.
        self.watchers: list[Callable[[PrimeTrade | None], None]] = []

    def record(self, trade: PrimeTrade) -> None:
        if trade.id in self.unbatched or trade.id not in self.latest:
            self.unbatched[trade.id] = trade
        self.latest[trade.id] = trade
        self.revisions.append(trade)
        self.announce(trade)

    def announce(self, trade: PrimeTrade | None = None) -> None:
        for watcher in self.watchers:
            watcher(None if trade is None or trade.id in self.hidden else trade)
