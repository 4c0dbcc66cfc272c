"""One id that arrived twice, with different figures."""

from collections.abc import Iterator
from decimal import Decimal
from itertools import groupby

from settlement.mirror.models import Change, RecordConflict
from settlement.reconcile.cases import number
from settlement.reconcile.findings import Context, Finding, Outcome
from settlement.reconcile.models import Kind


def check(context: Context) -> Outcome | None:
    return Outcome(_findings(context)) if context.touched(Change.Topic.CONFLICT) else None


def _findings(context: Context) -> Iterator[Finding]:
    conflicts = RecordConflict.objects.filter(account=context.account).order_by("record_id", "id")
    for record_id, group in groupby(conflicts.iterator(), key=lambda conflict: conflict.record_id):
        *_, latest = group
        kept, offered = latest.kept, latest.offered
        differing = [name for name in sorted(kept | offered) if _value(kept.get(name)) != _value(offered.get(name))]
        in_one_asset = "asset" in kept and "asset" not in differing
        yield Finding(
            kind=Kind.RECORD_CONFLICT,
            subject=record_id,
            asset=kept.get("asset", ""),
            difference=(_net(offered) - _net(kept) or None) if in_one_asset else None,
            refs=[record_id],
            summary=f"{record_id} arrived again with another {' and '.join(differing)}. The first is kept.",
            sides=("Kept", "Arrived later"),
            figures=[(name, kept.get(name), offered.get(name)) for name in differing],
            occurred_at=latest.seen_at,
        )


def _value(text: str | None) -> Decimal | str | None:
    return text if (value := number(text)) is None else value


def _net(entry: dict[str, str]) -> Decimal:
    return Decimal(entry["amount"]) - Decimal(entry["fee"])
