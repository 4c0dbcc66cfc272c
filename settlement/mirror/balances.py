"""Spot balances: a new row each time that one changes."""

from collections.abc import Iterable
from datetime import datetime
from decimal import Decimal

from django.db import transaction
from django.db.models import QuerySet

from accounts.locks import Lock, lock
from accounts.models import Account
from kraken_gateway import records
from settlement.db import latest_ids
from settlement.jobs.queue import CLOCK_SLACK, wake
from settlement.mirror.connection import Kraken
from settlement.mirror.evidence import keep_reply
from settlement.mirror.feeds import feed_for, mark_complete, wallet_name
from settlement.mirror.models import Balance, Evidence, Feed, Source
from settlement.mirror.reference import names_for


def standing_balances(account: Account) -> QuerySet[Balance]:
    """The latest of each asset in each wallet."""
    latest = latest_ids("mirror_balance", account, ("wallet", "asset"), "id DESC")
    return Balance.objects.filter(pk__in=latest)


def latest_balances(account: Account, wallet: str = records.MAIN_WALLET) -> dict[str, Balance]:
    return {
        row.asset: row for row in standing_balances(account).filter(wallet=wallet).order_by("asset")
    }


def read_balances(account: Account, kraken: Kraken, wallet: str = "") -> None:
    reply = kraken.balances(wallet=wallet or None)
    read_at, read_number = _time_of_read(kraken), kraken.key_lease.read_number
    with transaction.atomic():
        lock(account, Lock.BALANCES)
        feed = feed_for(account, Source.BALANCES, wallet)
        if feed.read_number < read_number:  # else a later read has landed first
            store_balances(
                account,
                reply.value,
                keep_reply(account, reply),
                wallet=wallet_name(feed),
                at=read_at,
            )
            mark_complete(feed, read_at)
            Feed.objects.filter(pk=feed.pk).update(read_number=read_number)


def _time_of_read(kraken: Kraken) -> datetime:
    """The ledger is dated by Kraken's clock, so the balances must be too.

    Ours is finer, and serves while it agrees.
    """
    ours, theirs = kraken.key_lease.began_at, kraken.served_at
    return theirs if theirs and abs(theirs - ours) > CLOCK_SLACK else ours


def store_balances(
    account: Account,
    balances: Iterable[records.Balance],
    evidence: Evidence,
    *,
    wallet: str,
    at: datetime,
) -> int:
    names = names_for(account)
    known = latest_balances(account, wallet)
    # An asset that the reply leaves out has been emptied.
    current = {
        asset: records.Balance(asset=row.raw_asset, balance=Decimal(0), available=Decimal(0))
        for asset, row in known.items()
    } | {names.asset(balance.asset): balance for balance in balances}
    rows = [
        Balance(
            account=account,
            evidence=evidence,
            wallet=wallet,
            raw_asset=new.asset,
            asset=asset,
            balance=new.balance,
            # Kraken's figure is for trading, so it includes the credit line
            available=new.available - new.credit,
            credit=new.credit,
            credit_used=new.credit_used,
            seen_at=at,
        )
        for asset, new in current.items()
    ]
    changed = [
        row for row in rows if row.asset not in known or _figures(known[row.asset]) != _figures(row)
    ]
    if changed:
        Balance.objects.bulk_create(changed)
        wake(account, "reconcile.run")
    return len(changed)


def _figures(row: Balance) -> tuple[Decimal, ...]:
    return row.balance, row.available, row.credit, row.credit_used
