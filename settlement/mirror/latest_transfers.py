"""Ledger entries that Kraken has made and that polling has not brought into the mirror yet."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime, timedelta
from decimal import Decimal

from django.utils import timezone

from accounts.models import Account
from kraken_gateway.names import funds_asset, funds_names
from kraken_gateway.records import MAIN_WALLET
from settlement.db import fetch
from settlement.mirror.balances import latest_balances
from settlement.mirror.connection import Kraken
from settlement.mirror.feeds import ask_reread
from settlement.mirror.models import LedgerEntry, Source
from settlement.mirror.reference import names_for

MAX_PAGES = 3  # newest first; polling has had time for anything older
# Where an asset's ledger starts after `since`, its first entry sets the opening. Relies on the
# index entry_by_chain.
_BOOKED = """
    WITH entries AS NOT MATERIALIZED (
        SELECT * FROM mirror_ledgerentry WHERE account_id = %(account)s AND wallet = %(wallet)s AND NOT from_file
    )
    SELECT asset, coalesce(
        (SELECT balance FROM entries WHERE asset = chain.asset AND time < %(since)s
            ORDER BY time DESC, position DESC, id DESC LIMIT 1),
        (SELECT balance - amount + fee FROM entries WHERE asset = chain.asset ORDER BY time, position, id LIMIT 1)
    ) + (
        SELECT coalesce(sum(amount - fee), 0) FROM entries
        WHERE asset = chain.asset AND time BETWEEN %(since)s AND %(at)s AND entry_id <> ALL(%(left_out)s)
    ) AS balance
    FROM mirror_chain chain WHERE account_id = %(account)s AND wallet = %(wallet)s
"""


def ledger_reaches_balance(account: Account, asset: str) -> bool:
    """Whether the mirror's last entries in the asset end at Kraken's balance, so that no later
    entry is on its way.
    """
    names, balances = funds_names(asset), latest_balances(account)
    entries = account.ledger_entries.filter(wallet=MAIN_WALLET, from_file=False).order_by(
        "-time",
        "-position",
        "-id",
    )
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
    """For each asset that has a ledger, its balance at `since` plus every entry from then until
    `at`.

    The entries are added up, because the last entry's own balance would hide a missing entry before
    it.
    """
    fresh = [entry for entry in unmirrored if since <= entry.time <= at]
    params = {"account": account.pk, "wallet": MAIN_WALLET, "since": since, "at": at}
    booked: defaultdict[str, Decimal] = defaultdict(Decimal)
    for asset, balance in fetch(
        _BOOKED,
        params | {"left_out": [entry.entry_id for entry in fresh]},
    ):
        if balance is not None:
            booked[funds_asset(asset)] += balance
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
    """The entries are not stored here, because storing would wait for any import of the ledger.

    Polling stores them.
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
