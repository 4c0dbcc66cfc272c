"""Reading Earn and the Futures wallet.

Readings are stored, so that guards can judge in a transaction.
"""

from django.db import transaction

from accounts.locks import Lock, lock
from accounts.models import Account
from kraken_gateway import records
from kraken_gateway.fields import ZERO
from kraken_gateway.futures.client import FuturesClient
from kraken_gateway.rest import MAX_PAGES
from settlement.funding.models import Holding
from settlement.mirror.connection import Kraken
from settlement.mirror.reference import names_for

AUTOMATIC_REWARDS = "flex"  # the lock type under which Earn lists a .F balance


def read_earn(account: Account, kraken: Kraken, asset: str) -> list[Holding]:
    names = names_for(account)
    allocations = [
        one for one in kraken.earn_allocations().value if names.asset(one.asset) == asset
    ]
    strategies = _strategies(kraken, allocations[0].asset) if allocations else {}
    holdings = [_earn_holding(one, strategies.get(one.strategy_id)) for one in allocations]
    return _replace(account, Holding.Place.EARN, asset, holdings)


def read_futures(account: Account, futures: FuturesClient, asset: str) -> list[Holding]:
    names = names_for(account)
    holdings = [
        Holding(
            key=row.account,
            raw_asset=row.asset,
            amount=row.balance,
            # unrealised profit is margin, but cannot be moved
            available=max(min(row.balance, row.available), ZERO),
        )
        for row in futures.balances().value
        if asset in (names.asset(row.asset), names.asset(row.asset.upper()))
    ]
    return _replace(account, Holding.Place.FUTURES, asset, holdings)


def _strategies(kraken: Kraken, raw_asset: str) -> dict[str, records.EarnStrategy]:
    found: dict[str, records.EarnStrategy] = {}
    cursor = None
    for _ in range(MAX_PAGES):
        page = kraken.earn_strategies(raw_asset, cursor).value
        found |= {strategy.strategy_id: strategy for strategy in page.rows}
        if (cursor := page.next) is None:
            break
    return found


def _earn_holding(
    allocation: records.EarnAllocation,
    strategy: records.EarnStrategy | None,
) -> Holding:
    staying = allocation.total - allocation.leaving + min(allocation.pending, ZERO)
    holding = Holding(
        key=allocation.strategy_id,
        raw_asset=allocation.asset,
        amount=staying,
        available=ZERO,
    )
    if strategy and strategy.lock_type == AUTOMATIC_REWARDS:
        holding.obstacle = (
            "These funds earn rewards inside the Spot wallet, and are already counted there."
        )
    elif strategy is None or not strategy.can_deallocate:
        holding.obstacle = "Kraken does not offer to deallocate from this strategy."
    elif allocation.pending:
        holding.obstacle = "Kraken is still working on another request for this strategy."
    else:
        holding.available = max(staying - allocation.bonding, ZERO)
        holding.release_seconds = strategy.release_seconds
        holding.release_varies = strategy.release_varies
        holding.fee = strategy.deallocation_fee
    return holding


@transaction.atomic
def _replace(
    account: Account,
    place: Holding.Place,
    asset: str,
    holdings: list[Holding],
) -> list[Holding]:
    lock(account, Lock.HOLDINGS)
    account.holdings.filter(place=place, asset=asset).delete()
    for holding in holdings:
        holding.account, holding.place, holding.asset = account, place, asset
    return Holding.objects.bulk_create(holdings)
