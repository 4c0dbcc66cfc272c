"""Counting the records that the checks cover, without reading a million rows for each run."""

from accounts.models import Account
from settlement.db import fetch
from settlement.imports.models import BookCount

Tallies = dict[str, dict[str, int]]

# The mirror only grows, and an account's loads take turns, so its rows commit in the order of their
# ids.
_TRADES = """SELECT count(*) FILTER (WHERE NOT superseded) - (
        SELECT count(DISTINCT old.trade_id) FROM mirror_trade new JOIN mirror_trade old USING (account_id, trade_id)
        WHERE account_id = %(account)s AND new.id > %(last_id)s AND old.id <= %(last_id)s AND NOT new.superseded
    ), max(id) FROM mirror_trade WHERE account_id = %(account)s AND id > %(last_id)s"""
_ROWS = "SELECT count(*), max(id) FROM {} WHERE account_id = %(account)s AND id > %(last_id)s"
_ADDED = {
    "trades": _TRADES,
    "ledger_entries": _ROWS.format("mirror_ledgerentry"),
    "batches": _ROWS.format("batches_batch"),
}


def count_records(account: Account, before: Tallies) -> Tallies:
    """The last run's counts, plus what has been added since.

    A trade counts once, however often it is revised.
    """
    tallies = {}
    for name, sql in _ADDED.items():
        last = before.get(name, {"count": 0, "last_id": 0})
        [(added, last_id)] = fetch(sql, {"account": account.pk, "last_id": last["last_id"]})
        tallies[name] = {"count": last["count"] + added, "last_id": last_id or last["last_id"]}
    tallies["book_rows"] = {
        "count": sum(BookCount.objects.filter(account=account).values_list("rows", flat=True)),
    }
    return tallies
