"""One id that arrived twice, with different figures.

Kraken's figures count; between equals, the first do.
"""

from collections.abc import Iterable, Iterator
from decimal import Decimal
from itertools import chain, groupby, islice

from django.db.models import QuerySet

from settlement.mirror.models import Change, RecordConflict
from settlement.reconcile.breaks.cases import number
from settlement.reconcile.checks.disputes import Dispute, judge_against_kraken
from settlement.reconcile.checks.listings import disputed_listings
from settlement.reconcile.findings import Context, Figure, Finding, Outcome, among
from settlement.reconcile.models import Kind

PAGE_RECORDS = 5000


def check(context: Context) -> Outcome | None:
    conflicts = RecordConflict.objects.filter(account=context.account)
    keys = changed_records(context)
    if keys is None:
        return Outcome(chain(_findings(context, conflicts), disputed_listings(context)))
    conflicts = conflicts.filter(record_id__in=keys)
    return (
        Outcome(_findings(context, conflicts), among(keys)) if keys and conflicts.exists() else None
    )


def changed_records(context: Context) -> set[str] | None:
    """The ids of the trades, entries and batches to look at again; None for all of them."""
    if context.touched(Change.Topic.CONFLICT, Change.Topic.NAMING):
        return None
    keys: set[str] = set()
    for topic in (Change.Topic.TRADE, Change.Topic.ENTRY, Change.Topic.BATCH):
        changed = context.changed(topic)
        if changed is None:
            return None
        keys |= changed
    return keys


def _findings(context: Context, conflicts: QuerySet[RecordConflict]) -> Iterator[Finding]:
    rows = conflicts.order_by("record_id", "id").iterator()
    records = (list(group) for _, group in groupby(rows, key=lambda conflict: conflict.record_id))
    while page := list(islice(records, PAGE_RECORDS)):
        judged = judge_against_kraken(context, list(chain.from_iterable(page)))
        for record in page:
            between_equals = [conflict for conflict in record if conflict.pk not in judged]
            yield from _largest_per_asset(map(_between_equals, between_equals))
            disputes = [dispute for conflict in record if (dispute := judged.get(conflict.pk))]
            # Amounts in different assets cannot be ranked, so each asset has a break of its own.
            for asset in sorted({dispute.asset for dispute in disputes}):
                of_asset = [dispute for dispute in disputes if dispute.asset == asset]
                yield _against_kraken(of_asset, part="file" if between_equals else "")


def _largest_per_asset(findings: Iterable[Finding]) -> Iterable[Finding]:
    """A later, smaller difference must not hide an earlier one.

    Of equal differences, the latest is shown.
    """
    by_size = sorted(findings, key=lambda finding: abs(finding.difference or Decimal(0)))
    return {finding.asset: finding for finding in by_size}.values()


def _against_kraken(disputes: list[Dispute], part: str) -> Finding:
    """Show the largest dispute, so that a second file with a smaller difference cannot hide it."""
    worst = max(
        disputes,
        key=lambda one: (one.difference is not None, abs(one.difference or 0), not one.awaits),
    )
    conflict = worst.conflict
    figures: list[tuple[str, Figure, Figure]] = list(worst.figures)
    differing = " and ".join(label for label, *_ in figures)
    if len(disputes) > 1:
        figures.append(("versions in files", None, len(disputes)))
    return Finding(
        kind=Kind.RECORD_CONFLICT,
        subject=conflict.record_id,
        part=part,
        asset=worst.asset,
        difference=worst.difference,
        refs=[conflict.record_id],
        summary=(
            f"A file and Kraken disagree on {conflict.record_id}, in {differing}."
            " Kraken's figures count."
        ),
        sides=("Kraken", "Uploaded file"),
        figures=figures,
        occurred_at=conflict.seen_at,
        awaits=worst.awaits,
    )


def _between_equals(conflict: RecordConflict) -> Finding:
    record_id, kept, offered = conflict.record_id, conflict.kept, conflict.offered
    differing = [
        name
        for name in sorted(kept | offered)
        if _value(kept.get(name)) != _value(offered.get(name))
    ]
    in_one_asset = "asset" in kept and "asset" not in differing
    return Finding(
        kind=Kind.RECORD_CONFLICT,
        subject=record_id,
        asset=kept.get("asset", ""),
        difference=(_net(offered) - _net(kept) or None) if in_one_asset else None,
        refs=[record_id],
        summary=(
            f"{record_id} arrived again with another {' and '.join(differing)}. The first is kept."
        ),
        sides=("Kept", "Arrived later"),
        figures=[(name, kept.get(name), offered.get(name)) for name in differing],
        occurred_at=conflict.seen_at,
    )


def _value(text: str | None) -> Decimal | str | None:
    return text if (value := number(text)) is None else value


def _net(entry: dict[str, str]) -> Decimal:
    return Decimal(entry["amount"]) - Decimal(entry["fee"])
