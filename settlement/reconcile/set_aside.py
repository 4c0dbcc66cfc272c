"""Before each run, deciding anew which uploaded records are set aside.

The rule is in mirror/set_aside.py.
"""

from collections.abc import Mapping

from django.db import transaction

from accounts.models import Account
from settlement.batches.store import set_aside_saved
from settlement.mirror.changes import record_changes
from settlement.mirror.models import Change
from settlement.mirror.set_aside import has_uploaded_records, review_entries, review_trades, views

Topic = Change.Topic


@transaction.atomic
def review_uploads(account: Account, changes: Mapping[str, set[str] | None]) -> bool:
    """Returns whether any record has begun or ceased to count.

    If so, everything is due to be checked again.
    """
    if not changes or not has_uploaded_records(account):
        return False
    ids = _ids_to_review(account, changes)
    changed = [set_aside_saved(account), review_trades(account, ids), review_entries(account, ids)]
    if any(changed):
        record_changes(account, Topic.EVERYTHING)
    return any(changed)


def _ids_to_review(account: Account, changes: Mapping[str, set[str] | None]) -> set[str] | None:
    """None for all, where a change does not tell which records it bears on."""
    wide = {Topic.EVERYTHING, Topic.CONFLICT, Topic.NAMING}
    if any(views(account).values()):  # old history may turn out to explain one of these
        wide |= {Topic.BATCH, Topic.MOVEMENT, Topic.BOOK}
    trade_ids, entry_ids = changes.get(Topic.TRADE, set()), changes.get(Topic.ENTRY, set())
    if wide & changes.keys() or trade_ids is None or entry_ids is None:
        return None
    refids = account.ledger_entries.filter(entry_id__in=entry_ids).values_list("refid", flat=True)
    return trade_ids | entry_ids | set(refids)
