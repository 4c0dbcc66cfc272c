"""Running the checks on whatever is new."""

from collections import defaultdict

from django.db import transaction
from django.utils import timezone

from accounts.models import Account
from settlement.db import analyze_if_misjudged, execute, stream
from settlement.mirror.changes import MAX_KEYS
from settlement.mirror.models import Change
from settlement.reconcile.breaks.store import open_due, record
from settlement.reconcile.checks import CHECKS
from settlement.reconcile.completeness import Completeness
from settlement.reconcile.findings import Context
from settlement.reconcile.models import Run
from settlement.reconcile.selectors import count_records
from settlement.reconcile.set_aside import review_uploads

MAX_CHANGES = 200_000  # per run, which bounds its memory
_LARGE_TABLES = {Change.Topic.TRADE: "mirror_trade", Change.Topic.ENTRY: "mirror_ledgerentry"}


def reconcile(
    account: Account,
    *,
    completeness: Completeness | None = None,
    full: bool = False,
) -> Run | None:
    """Only one may run on an account at a time. Returns None if there was nothing to record."""
    started_at = timezone.now()
    # Read before the changes: rows commit before their feed moves, so all that it vouches for gets
    # checked.
    completeness = completeness or Completeness.of_account(account)
    change_ids, changes = _pending_changes(account)
    while review_uploads(account, changes):
        change_ids, changes = _pending_changes(account)
    sources = sorted(completeness.given)
    last = account.runs.order_by("-id").first()
    if full or sources != (last.sources if last else []) or len(change_ids) == MAX_CHANGES:
        changes = {Change.Topic.EVERYTHING: None}
    account.refresh_from_db()
    context = Context(account, started_at, completeness, changes)
    for topic, table in _LARGE_TABLES.items():
        if context.touched(topic):
            analyze_if_misjudged(account, table)
    closed = 0
    for name, check in CHECKS.items():
        if outcome := check(context):
            with transaction.atomic():
                closed += record(context, name, outcome)
    with transaction.atomic():
        opened = open_due(context)
        if not (changes or opened or closed):
            return None
        execute("DELETE FROM mirror_change WHERE id = ANY(%(ids)s)", {"ids": change_ids})
        # Kraken's trades may have taken the place of a file's, which a count of new rows would take
        # for more trades.
        counted = last.records if last and not context.touched(Change.Topic.CONFLICT) else {}
        return Run.objects.create(
            account=account,
            started_at=started_at,
            finished_at=timezone.now(),
            sources=sources,
            covered={
                topic: "all" if keys is None else len(keys) for topic, keys in changes.items()
            },
            opened=opened,
            closed=closed,
            records=count_records(account, counted),
            unmatched=account.breaks.filter(present=True).count(),
        )


def _pending_changes(account: Account) -> tuple[list[int], dict[str, set[str] | None]]:
    ids, keys = [], defaultdict(set)
    pending = (
        "SELECT id, topic, key FROM mirror_change WHERE account_id = %(account)s LIMIT %(most)s"
    )
    for change_id, topic, key in stream(pending, {"account": account.pk, "most": MAX_CHANGES}):
        ids.append(change_id)
        keys[topic].add(key)
    return ids, {
        topic: None if "" in new or len(new) > MAX_KEYS else new for topic, new in keys.items()
    }
