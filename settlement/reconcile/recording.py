"""Turning findings into breaks. A break keeps its identity, closes itself, and reopens if it returns or moves."""

import hashlib
import json
from datetime import timedelta
from decimal import Decimal
from itertools import islice
from typing import Any

from django.conf import settings
from django.core.exceptions import EmptyResultSet
from django.db import transaction
from django.db.models import BooleanField, Min, QuerySet
from django.db.models.expressions import RawSQL

from settlement.db import analyze_after, copy_rows, execute, plain, stage
from settlement.events.outbox import emit
from settlement.mirror.feeds import ask_reread
from settlement.mirror.models import Source
from settlement.reconcile.findings import Context, Figure, Finding, Outcome
from settlement.reconcile.models import Break

MOST_EVENTS = 100  # past this, one event stands for all the breaks of a run
_COLUMNS = """key text, subject text, kind text, asset text, difference numeric, refs text[], batch text, summary text,
    figures jsonb, digest text, occurred_at timestamptz, awaits text, ripe_at timestamptz"""
_NAMES = [column.split()[0] for column in _COLUMNS.split(",")]


def record(context: Context, check: str, outcome: Outcome) -> int:
    """Store a check's findings as waiting, and close what it no longer finds. Returns how many closed."""
    stage("staged_finding", _COLUMNS, ())
    findings, count = iter(outcome.findings), 0
    while rows := [_row(finding) for finding in islice(findings, 5000)]:  # a check queries as it goes
        count += copy_rows("staged_finding", rows)
    analyze_after(count, "staged_finding")
    if count:
        _upsert(context, check)
    unseen = RawSQL("NOT EXISTS (SELECT FROM staged_finding WHERE key = reconcile_break.key)", [], BooleanField())
    gone = context.account.breaks.filter(outcome.scope, unseen, found_by=check, present=True)
    _run_on(gone.filter(opened_at=None), "DELETE FROM reconcile_break WHERE id IN ({ids})")
    closing = gone.filter(status=Break.Status.OPEN)
    closed = _announce(context, closing, "closed", "The data now agrees.")
    closing.update(status=Break.Status.RESOLVED, closed_at=context.now, present=False)
    gone.filter(status=Break.Status.WAITING).update(status=Break.Status.RESOLVED, present=False)
    gone.update(present=False)
    return closed


@transaction.atomic
def open_ripe(context: Context) -> int:
    ripe = context.account.breaks.filter(context.completeness.ripe(context.now), status=Break.Status.WAITING)
    opened = _announce(context, ripe, "opened", "")
    if opened:
        _look_again(context, ripe)
        ripe.update(status=Break.Status.OPEN, opened_at=context.now, closed_at=None)
    return opened


def _row(finding: Finding) -> tuple[Any, ...]:
    rows = [[label, _text(expected), _text(found)] for label, expected, found in finding.figures]
    identifying = [finding.difference] if finding.drifts else [cell for row in finding.figures for cell in row]
    exact = [cell.normalize() if isinstance(cell, Decimal) else cell for cell in identifying]
    # Polled windows end on a whole second, up to one later than the feed claims.
    wait = timedelta(seconds=settings.GRACE_SECONDS if finding.graced else -1)
    return (
        ":".join((finding.kind, finding.subject, finding.part, finding.asset)),
        *(finding.subject, finding.kind.value, finding.asset, finding.difference, list(finding.refs), finding.batch),
        *(finding.summary, json.dumps({"sides": finding.sides, "rows": rows})),
        hashlib.sha256(repr(exact).encode()).hexdigest()[:32],
        *(finding.occurred_at, str(finding.awaits), finding.occurred_at + wait),
    )


def _text(figure: Figure) -> str | None:
    if figure is None:
        return None
    return plain(figure) if isinstance(figure, Decimal) else str(figure)


def _upsert(context: Context, check: str) -> None:
    names, old, new = (", ".join(f"{prefix}{name}" for name in _NAMES) for prefix in ("", "held.", "excluded."))
    added = execute(
        f"""INSERT INTO reconcile_break AS held (account_id, found_by, status, present, {names})
        SELECT DISTINCT ON (key) %(account)s, %(check)s, 'waiting', true, {names} FROM staged_finding ORDER BY key
        ON CONFLICT (account_id, key) DO UPDATE SET ({names}) = ({new}), present = true, found_by = %(check)s,
            status = CASE WHEN held.status = 'open' OR held.present AND held.digest = excluded.digest
                THEN held.status ELSE 'waiting' END
        WHERE NOT held.present OR ({old}) IS DISTINCT FROM ({new})""",
        {"account": context.account.pk, "check": check},
    )
    analyze_after(added, "reconcile_break")


def _announce(context: Context, breaks: QuerySet[Break], action: str, text: str) -> int:
    count = _run_on(
        breaks,
        """INSERT INTO reconcile_breaknote (about_id, at, actor, action, text)
        SELECT id, %s, '', %s, coalesce(nullif(%s, ''), summary) FROM reconcile_break WHERE id IN ({ids})""",
        context.now,
        action,
        text,
    )
    if count > MOST_EVENTS:
        emit(context.account, f"breaks.{action}", f"{count:,} breaks {action}.", subject="breaks", count=count)
    elif count:
        for one in breaks.order_by("id"):
            emit(
                context.account,
                f"break.{action}",
                f"Break {action}: {one.summary}",
                subject=f"break:{one.pk}",
                id=one.pk,
                kind=one.kind,
                asset=one.asset,
                difference=_text(one.difference),
                refs=one.refs,
            )
    return count


def _run_on(breaks: QuerySet[Break], sql: str, *params: object) -> int:
    """Run SQL on a set of breaks that may be too large to fetch."""
    try:
        ids, id_params = breaks.values("id").query.sql_with_params()
    except EmptyResultSet:
        return 0
    return execute(sql.format(ids=ids), (*params, *id_params))


def _look_again(context: Context, opening: QuerySet[Break]) -> None:
    """What is absent may have appeared at Kraken later than polling looks back."""
    recent = opening.filter(occurred_at__gte=context.now - timedelta(days=7), awaits__in=context.completeness.polled)
    for source, since in recent.values_list("awaits").annotate(Min("occurred_at")):
        if source in (Source.LEDGER, Source.SPOT_TRADES, Source.PRIME_TRADES):
            ask_reread(context.account, Source(source), since - timedelta(days=1))
