"""Deposits, withdrawals and our own transfers: money that should show in the ledger."""

from collections.abc import Iterable

from django.db.models import QuerySet
from django.utils import timezone

from accounts.models import Account
from kraken_gateway.records import Funding
from settlement.mirror.changes import record_changes
from settlement.mirror.models import Change, Evidence, Movement
from settlement.mirror.reference import names_for


def latest_movements(account: Account) -> QuerySet[Movement]:
    """Each movement as it stands now."""
    latest = Movement.objects.filter(account=account).order_by("kind", "refid", "asset", "-id")
    return Movement.objects.filter(pk__in=latest.distinct("kind", "refid", "asset").values("pk"))


def store_funding(account: Account, rows: Iterable[Funding], evidence: Evidence) -> int:
    names = names_for(account)
    return store_movements(
        account,
        [
            Movement(
                evidence=evidence,
                kind=row.kind,
                refid=row.refid,
                asset=names.asset(row.asset),
                amount=row.amount if row.kind == "deposit" else -row.amount,
                fee=row.fee,
                status=_status(row),
                raw_status=f"{row.status} {row.status_prop}".strip(),
                time=row.time,
            )
            for row in rows
        ],
    )


def store_movements(account: Account, movements: list[Movement]) -> int:
    """Keep those that are new, or that differ from their latest row."""
    fields = ("kind", "refid", "asset", "amount", "fee", "status", "raw_status")
    known = set(
        latest_movements(account)
        .filter(refid__in=[row.refid for row in movements])
        .values_list(*fields),
    )
    new = [row for row in movements if tuple(getattr(row, name) for name in fields) not in known]
    for row in new:
        row.account, row.seen_at = account, timezone.now()
    Movement.objects.bulk_create(new)
    record_changes(account, Change.Topic.MOVEMENT, {row.refid for row in new})
    return len(new)


def _status(row: Funding) -> str:
    if row.status == "failure" or row.status_prop in ("canceled", "return"):
        return "failed"
    return "done" if row.status == "success" and row.status_prop != "onhold" else "pending"
