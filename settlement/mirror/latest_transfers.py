"""Transfers that Kraken has made and that polling has not brought into the mirror yet."""

from datetime import datetime, timedelta

from django.utils import timezone

from accounts.models import Account
from kraken_gateway.names import funds_names
from kraken_gateway.records import MAIN_WALLET
from settlement.mirror.balances import latest_balances
from settlement.mirror.connection import Kraken
from settlement.mirror.feeds import ask_reread
from settlement.mirror.models import LedgerEntry, Source
from settlement.mirror.reference import names_for

MOST_PAGES = 3  # newest first; polling has had time for anything older


def ledger_reaches_balance(account: Account, asset: str) -> bool:
    """Whether the mirror's last entries in the asset end at Kraken's balance, so that no later entry is on its way."""
    names, balances = funds_names(asset), latest_balances(account)
    entries = account.ledger_entries.filter(wallet=MAIN_WALLET, from_file=False).order_by("-time", "-position", "-id")
    booked = sum(entries.filter(asset=name).values_list("balance", flat=True).first() or 0 for name in names)
    return booked == sum(balances[name].balance for name in names if name in balances)


def read_transfers(account: Account, kraken: Kraken, since: datetime) -> list[LedgerEntry]:
    """The entries are not stored here, because storing would wait for any import of the ledger. Polling stores them."""
    names, found, cursor = names_for(account), [], None
    end = max(timezone.now(), since) + timedelta(days=1)  # our clock may be behind Kraken's
    for _ in range(MOST_PAGES):
        page = kraken.ledgers(start=since, end=end, cursor=cursor, of_type="transfer").value
        for row in page.rows:
            figures = {name: getattr(row, name) for name in ("entry_id", "refid", "time", "subtype", "amount", "fee")}
            found.append(LedgerEntry(asset=names.asset(row.asset), from_file=False, **figures))
        if (cursor := page.next) is None:
            break
    held = account.ledger_entries.filter(entry_id__in=[entry.entry_id for entry in found], from_file=False)
    if held.count() < len(found):
        ask_reread(account, Source.LEDGER, since)
    return found
