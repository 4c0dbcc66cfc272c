"""Transfers that Kraken has made and that polling has not brought into the mirror yet."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from decimal import Decimal

from django.db.models import QuerySet, Sum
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


def booked_balance(
    account: Account, asset: str, *, since: datetime, at: datetime, unmirrored: Sequence[LedgerEntry] = ()
) -> Decimal | None:
    """The ledger's balance at `since`, plus every entry from then until `at`. None if the ledger cannot tell.

    The entries are added up, because the last entry's own balance would hide a missing entry before it.
    """
    names = funds_names(asset)
    entries = account.ledger_entries.filter(wallet=MAIN_WALLET, from_file=False)
    openings = [opening for name in names if (opening := _opening(entries.filter(asset=name), since)) is not None]
    if not openings:
        return None
    fresh = [entry for entry in unmirrored if entry.asset in names and since <= entry.time <= at]
    held = entries.filter(asset__in=names, time__range=(since, at)).exclude(entry_id__in=[e.entry_id for e in fresh])
    totals = held.aggregate(amounts=Sum("amount", default=0), fees=Sum("fee", default=0))
    moved: Decimal = totals["amounts"] - totals["fees"] + sum(entry.amount - entry.fee for entry in fresh)
    return sum(openings) + moved


def _opening(chain: QuerySet[LedgerEntry], at: datetime) -> Decimal | None:
    """The balance just before `at`. Where the ledger starts later, its first entry sets the opening."""
    in_order = chain.order_by("time", "position", "id")
    if last := in_order.filter(time__lt=at).last():
        return last.balance
    first = in_order.first()
    return None if first is None or first.balance is None else first.balance - first.amount + first.fee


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
