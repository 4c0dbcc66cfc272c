"""What there is to pay with."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal

from accounts.models import Account
from settlement.mirror.balances import latest_balances
from settlement.mirror.models import Source


@dataclass(frozen=True)
class Funds:
    available: Mapping[str, Decimal]  # Kraken's figure for the default wallet
    read_at: datetime | None  # None until the balances have been read, and while Kraken refuses them
    read_number: int = 0

    def free(self, asset: str, reserved: Iterable[Decimal] = ()) -> Decimal:
        return self.available.get(asset, Decimal(0)) - sum(reserved)


def funds_of(account: Account) -> Funds:
    # The time is read first: if new balances land in between, they only look older than they are.
    feed = account.feeds.filter(source=Source.BALANCES, wallet="", refusal="").first()
    available = {asset: row.available for asset, row in latest_balances(account).items()}
    return Funds(available, feed.complete_until, feed.read_number) if feed else Funds(available, None)
