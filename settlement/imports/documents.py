"""Putting what a file holds into the mirror, or into the books."""

from datetime import UTC, tzinfo

from django.utils import timezone

from accounts.models import Account
from kraken_gateway.records import MAIN_WALLET
from settlement.batches.store import store_saved
from settlement.imports.books import store_books
from settlement.imports.readers import Document
from settlement.mirror.balances import store_balances
from settlement.mirror.loader import Loaded, store_entries, store_trades
from settlement.mirror.models import Evidence
from settlement.mirror.reference import store_assets, store_pairs


def store_document(
    account: Account,
    document: Document,
    evidence: Evidence,
    zone: tzinfo = UTC,
) -> Loaded:
    """Call within a transaction: the file can still be refused at its last row."""
    if document.kind == "books":
        return store_books(account, document.rows, evidence, zone)
    if document.kind == "ledger":
        return store_entries(account, document.rows, evidence, from_file=True)
    if document.kind in ("spot_trades", "prime_trades"):
        return store_trades(account, document.rows, evidence, from_file=True)
    rows = list(document.rows)
    match document.kind:
        case "assets":
            return Loaded(len(rows), store_assets(account, rows))
        case "pairs":
            return Loaded(len(rows), store_pairs(account, rows))
        case "balances":
            return Loaded(
                len(rows),
                store_balances(account, rows, evidence, wallet=MAIN_WALLET, at=timezone.now()),
            )
        case "batches":
            added = sum(store_saved(account, batch, evidence) for batch in rows)
            times = [batch.created_at for batch in rows]
            return Loaded(
                len(rows),
                added,
                first_time=min(times, default=None),
                last_time=max(times, default=None),
            )
