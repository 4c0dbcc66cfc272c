"""One module per link of the chain.

A check is called outside any transaction, and its findings are read inside one.
"""

from settlement.reconcile.checks import (
    balances,
    batches,
    chain,
    conflicts,
    file_only,
    membership,
    overdue,
    spot,
    transfers,
    withdrawn,
)
from settlement.reconcile.checks.books import check
from settlement.reconcile.findings import Check

# The names are stored with the breaks.
CHECKS: dict[str, Check] = {
    "batches": batches.check,
    "membership": membership.check,
    "transfers": transfers.check,
    "spot": spot.check,
    "chain": chain.check,
    "balances": balances.check,
    "conflicts": conflicts.check,
    "file_only": file_only.check,
    "books": check.check,
    "overdue": overdue.check,
    "withdrawn": withdrawn.check,
}
