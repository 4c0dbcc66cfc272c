"""What an account can pay with: the cash in its default wallet. Credit is never cash."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal

from accounts.models import Account
from kraken_gateway.fields import ZERO
from kraken_gateway.names import funds_asset
from settlement.mirror.balances import latest_balances
from settlement.mirror.models import Balance, Source


@dataclass(frozen=True)
class Funds:
    """An account's funds, by the asset that pays.

    So in each mapping USD includes USD.F, and AAPLx includes AAPLx.T.
    """

    available: Mapping[str, Decimal]  # the balance, less holds and credit that is in use
    # None until the balances have been read, and while Kraken refuses them
    read_at: datetime | None
    read_number: int = 0
    balances: Mapping[str, Decimal] = field(default_factory=dict)  # before anything is taken off
    credit: Mapping[str, Decimal] = field(default_factory=dict)  # the size of each Spot credit line
    credit_used: Mapping[str, Decimal] = field(default_factory=dict)

    def free(self, asset: str, reserved: Iterable[Decimal] = ()) -> Decimal:
        return self.available.get(asset, ZERO) - sum(reserved)


def funds_of(account: Account) -> Funds:
    # The time is read first: if new balances land in between, they only look older than they are.
    feed = account.feeds.filter(source=Source.BALANCES, wallet="", refusal="").first()
    rows = list(latest_balances(account).values())
    return Funds(
        available=_totals(rows, "available"),
        read_at=feed.complete_until if feed else None,
        read_number=feed.read_number if feed else 0,
        balances=_totals(rows, "balance"),
        credit=_totals(rows, "credit"),
        credit_used=_totals(rows, "credit_used"),
    )


def _totals(rows: list[Balance], figure: str) -> dict[str, Decimal]:
    totals: defaultdict[str, Decimal] = defaultdict(Decimal)
    for row in rows:
        totals[funds_asset(row.asset)] += getattr(row, figure)
    return dict(totals)
