"""Ledger entries that Kraken has made and that polling has not brought into the mirror yet."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from typing import NamedTuple

from django.utils import timezone

from accounts.models import Account
from kraken_gateway.names import funds_asset, funds_names
from kraken_gateway.records import MAIN_WALLET
from settlement.db import fetch_as, sql_file
from settlement.mirror.balances import latest_balances
from settlement.mirror.connection import Kraken
from settlement.mirror.feeds import ask_reread
from settlement.mirror.models import LedgerEntry, Source
from settlement.mirror.reference import names_for

MAX_PAGES = 3  # newest first; polling has had time for anything older
_BOOKED_BALANCES = sql_file(__file__, "booked_balances")


class _BookedBalance(NamedTuple):
    asset: str
    balance: Decimal | None  # None if Kraken has sent no entry with a balance to start from


def ledger_reaches_balance(account: Account, asset: str) -> bool:
    """Whether the mirror's last entries in the asset end at Kraken's balance.

    If they do, no later entry is on its way.
    """
    names, balances = funds_names(asset), latest_balances(account)
    entries = account.ledger_entries.filter(wallet=MAIN_WALLET, from_file=False)
    entries = entries.order_by("-time", "-position", "-id")
    booked = sum(
        entries.filter(asset=name).values_list("balance", flat=True).first() or 0 for name in names
    )
    return booked == sum(balances[name].balance for name in names if name in balances)


def booked_balances(
    account: Account,
    *,
    since: datetime,
    at: datetime,
    unmirrored: Sequence[LedgerEntry] = (),
) -> dict[str, Decimal]:
    """For each asset with a ledger, its balance at `since` plus every entry until `at`.

    The entries are added up, because the last entry's own balance would hide a missing entry before
    it.
    """
    fresh = [entry for entry in unmirrored if since <= entry.time <= at]
    params = {"account": account.pk, "wallet": MAIN_WALLET, "since": since, "at": at}
    booked: defaultdict[str, Decimal] = defaultdict(Decimal)
    left_out = [entry.entry_id for entry in fresh]
    for row in fetch_as(_BookedBalance, _BOOKED_BALANCES, params | {"left_out": left_out}):
        if row.balance is not None:
            booked[funds_asset(row.asset)] += row.balance
    for entry in fresh:
        if funds_asset(entry.asset) in booked:
            booked[funds_asset(entry.asset)] += entry.amount - entry.fee
    return dict(booked)


def read_entries(
    account: Account,
    kraken: Kraken,
    since: datetime,
    *,
    of_type: str | None = None,
) -> list[LedgerEntry]:
    """Read the ledger's entries since that time straight from Kraken.

    The entries are left for polling to store, because storing would wait for any import of the
    ledger.
    """
    names, found, cursor = names_for(account), [], None
    end = max(timezone.now(), since) + timedelta(days=1)  # our clock may be behind Kraken's
    for _ in range(MAX_PAGES):
        page = kraken.ledgers(start=since, end=end, cursor=cursor, of_type=of_type).value
        for row in page.rows:
            figures = {
                name: getattr(row, name)
                for name in ("entry_id", "refid", "time", "type", "subtype", "amount", "fee")
            }
            found.append(LedgerEntry(asset=names.asset(row.asset), from_file=False, **figures))
        if (cursor := page.next) is None:
            break
    held = account.ledger_entries.filter(
        entry_id__in=[entry.entry_id for entry in found],
        from_file=False,
    )
    if held.count() < len(found):
        ask_reread(account, Source.LEDGER, since)
    return found
