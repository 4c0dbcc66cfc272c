"""Turning findings into breaks.

A break keeps its identity and its age, and reopens if it returns or moves.
"""

import hashlib
import json
from collections.abc import Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import islice
from typing import Any

from django.conf import settings
from django.db import transaction
from django.db.models import BooleanField, F, Min, Q, QuerySet, Value
from django.db.models.expressions import RawSQL
from django.db.models.functions import Coalesce, Least

from accounts.locks import Lock, lock
from accounts.models import Account
from settlement.db import analyze_after, copy_rows, execute, plain, sql_file, stage
from settlement.mirror.feeds import ask_reread
from settlement.mirror.models import Source
from settlement.reconcile.breaks.ancestry import inherit, new_incident
from settlement.reconcile.breaks.assessment import assess
from settlement.reconcile.breaks.closure import COMPARED, apply_verdicts, note_not_compared
from settlement.reconcile.breaks.history import add_notes, announce, run_on
from settlement.reconcile.breaks.lost_evidence import unproven_agreements
from settlement.reconcile.breaks.uploaded_records import UploadedRecords
from settlement.reconcile.findings import Context, Figure, Finding, Outcome
from settlement.reconcile.kinds import About
from settlement.reconcile.models import AWAITS_WRITE_OFF, NO_WRITE_OFF, NOT_COMPARED, Break, Kind

# The temporary table in which a check's findings wait. `_row` gives its values, in this order.
_STORED = {
    "key": "text",
    "subject": "text",
    "kind": "text",
    "asset": "text",
    "difference": "numeric",
    "refs": "text[]",
    "batch": "text",
    "summary": "text",
    "figures": "jsonb",
    "digest": "text",
    "occurred_at": "timestamptz",
    "awaits": "text",
    "ripe_at": "timestamptz",
    "involves": "text[]",
}
_STAGED = _STORED | {"figures_digest": "text", "lacks_figure": "boolean"}
_COLUMNS = ", ".join(f"{name} {type}" for name, type in _STAGED.items())
_KEEP_RELEASED_DIGESTS = sql_file(__file__, "keep_released_digests")
_MOVED_BREAKS = sql_file(__file__, "moved_breaks")
_NOTE_CHANGES = sql_file(__file__, "note_changes")
_UPSERT_FINDINGS = sql_file(__file__, "upsert_findings")
_UNDECIDED = {**NO_WRITE_OFF, **COMPARED, "reason": ""}
# While a book row waits for its trade, sending it again with a later time does not lengthen its
# grace. Nor does an earlier time move it to a period that no source covers.
_IN_GRACE = "held.present AND held.status = 'waiting' AND held.kind = 'missing_at_kraken'"
_KEPT_IN_GRACE = {
    name: (
        f"CASE WHEN {_IN_GRACE} THEN {pick}(held.{name}, excluded.{name}) ELSE excluded.{name} END"
    )
    for name, pick in (("ripe_at", "least"), ("occurred_at", "greatest"))
}


def record(context: Context, check: str, outcome: Outcome) -> int:
    """Store a check's findings as waiting, and judge the breaks that it no longer finds.

    Returns how many closed.
    """
    findings, count = iter(outcome.findings), 0
    # The rows are made before each COPY starts, because a check queries the database as it goes.
    while rows := [_row(finding) for finding in islice(findings, 5000)]:
        if not count:  # most runs find nothing, and need no table
            stage("staged_finding", _COLUMNS, ())
        count += copy_rows("staged_finding", rows)
    analyze_after(count, "staged_finding")
    lock(context.account, Lock.BREAKS)
    looked_at = outcome.scope & Q(present=True)
    if outcome.watched is not None:
        looked_at |= outcome.watched & Q(present=False)
    gone = context.account.breaks.filter(looked_at, found_by=check)
    uploaded = UploadedRecords(context.account)
    if count:
        uploaded.drop_shrunken_findings()
        _keep_released_digests(context)
        _lapse_decisions(context, outcome.book_change)
        _upsert(context, check, outcome.book_change)
        unseen = "NOT EXISTS (SELECT FROM staged_finding WHERE key = reconcile_break.key)"
        gone = gone.filter(RawSQL(unseen, [], BooleanField()))
    if not gone.exists():
        return 0
    verdicts = outcome.judge(gone) if outcome.judge else unproven_agreements(context, gone)
    return apply_verdicts(context, gone, uploaded.doubt(gone, verdicts))


@transaction.atomic
def open_due(context: Context) -> int:
    """Open what has waited long enough, and assess what is open. Returns how many opened."""
    lock(context.account, Lock.BREAKS)
    due = context.account.breaks.filter(_due(context), status=Break.Status.WAITING)
    opening = _open(context, due) if due.exists() else None
    reopened = _end_reprieves(context)
    assess(context)
    if opening is None:
        return reopened
    announce(context.account, opening, "opened")
    announce(context.account, opening.filter(AWAITS_WRITE_OFF), "write_off_requested")
    return opening.count() + reopened


def _due(context: Context) -> Q:
    if context.completeness.final:
        return Q()
    # A book break that returns opens at once, or a later time in its row would hide it again.
    returned = Q(found_by="books", opened_at__isnull=False)
    books_gone = NOT_COMPARED & Q(kind=Kind.MISSING_IN_BOOKS, ripe_at__lte=context.now)
    return context.completeness.due(context.now) | returned | books_gone


def _open(context: Context, due: QuerySet[Break]) -> QuerySet[Break]:
    """A break that has been open before keeps its age."""
    stage("staged_opening", "id bigint", ())
    count = run_on(due, "INSERT INTO staged_opening {ids}")
    analyze_after(count, "staged_opening")
    opening = Break.objects.filter(pk__in=RawSQL("SELECT id FROM staged_opening", []))
    add_notes(opening, "opened", at=context.now)
    note_not_compared(opening.filter(NOT_COMPARED), at=context.now)
    look_again(context.account, opening, since=context.now - timedelta(days=7))
    opened_at = Coalesce("opened_at", Value(context.now))
    opening.update(
        status=Break.Status.OPEN,
        opened_at=opened_at,
        closed_at=None,
        stale=True,
        severity="",
    )
    analyze_after(count, "reconcile_break")
    inherit(context.account, opening, now=context.now)
    return opening


def _end_reprieves(context: Context) -> int:
    """Reopen the breaks that were resolved on the promise of a correction that never came.

    Each keeps its age.
    """
    over = context.account.breaks.filter(
        status=Break.Status.RESOLVED,
        present=True,
        resolved_until__lte=context.now,
    )
    if count := add_notes(over, "reopened", "The data still disagrees.", at=context.now):
        announce(context.account, over, "reopened")
        over.update(status=Break.Status.OPEN, closed_at=None, reason="", stale=True)
    return count


def _keep_released_digests(context: Context) -> None:
    """Version 0.1.0 made a digest of the figures alone.

    Its decisions hold if those and the difference have not moved.

    The break takes today's digest at once, so that from then on a change to any decisive figure
    shows.
    """
    execute(
        _KEEP_RELEASED_DIGESTS,
        [context.account.pk],
    )


def _lapse_decisions(context: Context, book_change: int) -> None:
    """Undo the decisions on breaks whose figures moved, or that went and have come back.

    The same holds for a decision about lost evidence once the evidence is back. The break's age and
    the end of its reprieve stay, or one person could renew both by moving a figure.
    """
    moved_ids = RawSQL(_MOVED_BREAKS, [context.account.pk])
    moved = Break.objects.filter(pk__in=moved_ids)
    if not moved.exists():
        return
    # whoever removed the evidence has put it back
    moved.filter(NOT_COMPARED).update(book_change=book_change)
    same_figures = RawSQL(
        "(key, digest) IN (SELECT key, digest FROM staged_finding)",
        [],
        BooleanField(),
    )
    # Where the difference itself was written off before its evidence went, the write-off holds.
    accepted_before = Q(status=Break.Status.WRITTEN_OFF, closed_at__lt=F("not_compared_since"))
    moved.filter(same_figures, accepted_before).update(**COMPARED)
    opened = moved.filter(status=Break.Status.OPEN)
    run_on(opened, _NOTE_CHANGES, context.now)
    requested = opened.exclude(write_off_requested_by=None)
    add_notes(
        requested.filter(NOT_COMPARED),
        "write_off_lapsed",
        "The figures are compared again.",
        at=context.now,
    )
    add_notes(
        requested.exclude(NOT_COMPARED),
        "write_off_lapsed",
        "The figures changed.",
        at=context.now,
    )
    moved.filter(new_incident(context.now), present=False).update(
        opened_at=context.now,
        resolved_until=None,
    )
    opened.update(**_UNDECIDED, stale=True)
    moved.exclude(status=Break.Status.OPEN).update(**_UNDECIDED, status=Break.Status.WAITING)


def _row(finding: Finding) -> tuple[Any, ...]:
    rows = [[label, _text(expected), _text(found)] for label, expected, found in finding.figures]
    identifying = (
        [finding.difference]
        if finding.drifts
        else [cell for row in finding.figures for cell in row]
    )
    # Polled windows end on a whole second, up to one later than the feed claims.
    wait = timedelta(seconds=settings.GRACE_SECONDS if finding.graced else -1)
    about_claim = finding.kind.traits.about is About.LEDGER_CLAIM
    involves = [f"ledger:{finding.subject}"] if about_claim else list(finding.involves)
    return (
        ":".join((finding.kind, finding.subject, finding.part, finding.asset)),
        finding.subject,
        finding.kind.value,
        finding.asset,
        finding.difference,
        list(finding.refs),
        finding.batch,
        finding.summary,
        json.dumps({"sides": finding.sides, "rows": rows}),
        _digest([*identifying, finding.asset, finding.difference, *finding.also_decisive]),
        finding.occurred_at,
        str(finding.awaits),
        (finding.late_from or finding.occurred_at) + wait,
        involves,
        _digest(identifying),
        finding.lacks_figure,
    )


def _digest(figures: Sequence[Figure]) -> str:
    exact = [figure.normalize() if isinstance(figure, Decimal) else figure for figure in figures]
    return hashlib.sha256(repr(exact).encode()).hexdigest()[:32]


def _text(figure: Figure) -> str | None:
    if figure is None:
        return None
    return plain(figure) if isinstance(figure, Decimal) else str(figure)


def _upsert(context: Context, check: str, book_change: int) -> None:
    changing = [name for name in _STORED if name != "involves"]
    statement = _UPSERT_FINDINGS.format(
        stored=", ".join(_STORED),
        changing=", ".join(changing),
        old=", ".join(f"held.{name}" for name in changing),
        new=", ".join(_KEPT_IN_GRACE.get(name, f"excluded.{name}") for name in changing),
    )
    params = {"account": context.account.pk, "check": check, "book_change": book_change}
    added = execute(statement, params)
    analyze_after(added, "reconcile_break")


def look_again(account: Account, breaks: QuerySet[Break], *, since: datetime) -> None:
    """What is absent may have appeared at Kraken later than polling looks back."""
    polled = (Source.LEDGER, Source.SPOT_TRADES, Source.PRIME_TRADES)
    recent = breaks.filter(occurred_at__gte=since, awaits__in=polled)
    # A book row can be dated after its own upload, and so after its break was due.
    for source, first in recent.values_list("awaits").annotate(
        first=Least(Min("occurred_at"), Min("ripe_at")),
    ):
        ask_reread(account, Source(source), first - timedelta(days=1))
