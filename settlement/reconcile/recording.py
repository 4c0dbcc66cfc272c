"""Turning findings into breaks. A break keeps its identity, closes itself, and reopens if it returns or moves."""

import hashlib
import json
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import islice
from typing import Any

from django.conf import settings
from django.db import transaction
from django.db.models import BooleanField, Min, QuerySet
from django.db.models.expressions import RawSQL

from accounts.locks import Lock, lock
from accounts.models import Account
from settlement.db import analyze_after, copy_rows, execute, plain, stage
from settlement.mirror.feeds import ask_reread
from settlement.mirror.models import Source
from settlement.reconcile.assessing import assess
from settlement.reconcile.findings import Context, Figure, Finding, Outcome
from settlement.reconcile.history import add_notes, announce, run_on
from settlement.reconcile.models import Break, Reason

_COLUMNS = """key text, subject text, kind text, asset text, difference numeric, refs text[], batch text, summary text,
    figures jsonb, digest text, occurred_at timestamptz, awaits text, ripe_at timestamptz"""
_NAMES = [column.split()[0] for column in _COLUMNS.split(",")]
NO_WRITE_OFF = {"write_off_requested_by": None, "write_off_approved_by": None, "write_off_reason": ""}
_UNDECIDED = {**NO_WRITE_OFF, "reason": "", "resolved_until": None}


def record(context: Context, check: str, outcome: Outcome) -> int:
    """Store a check's findings as waiting, and close what it no longer finds. Returns how many closed."""
    findings, count = iter(outcome.findings), 0
    while rows := [_row(finding) for finding in islice(findings, 5000)]:  # a check queries as it goes
        if not count:  # most runs find nothing, and need no table
            stage("staged_finding", _COLUMNS, ())
        count += copy_rows("staged_finding", rows)
    analyze_after(count, "staged_finding")
    lock(context.account, Lock.BREAKS)
    gone = context.account.breaks.filter(outcome.scope, found_by=check, present=True)
    if count:
        _lapse_decisions(context)
        _upsert(context, check)
        unseen = "NOT EXISTS (SELECT FROM staged_finding WHERE key = reconcile_break.key)"
        gone = gone.filter(RawSQL(unseen, [], BooleanField()))
    return _close(context, gone) if gone.exists() else 0


@transaction.atomic
def open_ripe(context: Context) -> int:
    """Open what has waited long enough, and assess what is open. Returns how many opened."""
    lock(context.account, Lock.BREAKS)
    breaks = context.account.breaks
    ripe = breaks.filter(context.completeness.ripe(context.now), status=Break.Status.WAITING)
    if opened := add_notes(ripe, "opened", at=context.now):
        look_again(context.account, ripe, since=context.now - timedelta(days=7))
        ripe.update(status=Break.Status.OPEN, opened_at=context.now, closed_at=None, stale=True, severity="")
        analyze_after(opened, "reconcile_break")
    reopened = _end_reprieves(context)
    assess(context)
    if opened:
        announce(context.account, breaks.filter(status=Break.Status.OPEN, opened_at=context.now), "opened")
    return opened + reopened


def _close(context: Context, gone: QuerySet[Break]) -> int:
    run_on(gone.filter(opened_at=None), "DELETE FROM reconcile_break WHERE id IN ({ids})")
    closing = gone.filter(status=Break.Status.OPEN)
    add_notes(gone, "closed", "The data now agrees.", at=context.now)
    announce(context.account, closing, "closed")
    agreed = {**_UNDECIDED, "status": Break.Status.RESOLVED, "reason": Reason.DATA_AGREES, "present": False}
    closed = closing.update(**agreed, closed_at=context.now, stale=True)
    gone.exclude(status=Break.Status.WRITTEN_OFF).update(**agreed)
    gone.update(present=False)
    return closed


def _end_reprieves(context: Context) -> int:
    """A break that was resolved on the promise of a correction comes back if none came. It keeps its age."""
    over = context.account.breaks.filter(status=Break.Status.RESOLVED, present=True, resolved_until__lte=context.now)
    if count := add_notes(over, "reopened", "The data still disagrees.", at=context.now):
        announce(context.account, over, "reopened")
        over.update(status=Break.Status.OPEN, closed_at=None, reason="", stale=True)
    return count


def _lapse_decisions(context: Context) -> None:
    """What people decided was about other figures, or about a break that has since gone and come back."""
    moved_ids = RawSQL(
        """SELECT id FROM staged_finding new JOIN reconcile_break old USING (key)
        WHERE account_id = %s AND opened_at IS NOT NULL AND (old.digest <> new.digest OR NOT present)""",
        [context.account.pk],
    )
    moved = Break.objects.filter(pk__in=moved_ids)
    if not moved.exists():
        return
    opened = moved.filter(status=Break.Status.OPEN)
    run_on(
        opened,
        """INSERT INTO reconcile_breaknote (about_id, at, actor, action, text)
        SELECT DISTINCT ON (id) id, %s, '', 'changed', new.summary
        FROM reconcile_break JOIN staged_finding new USING (key) WHERE id IN ({ids})""",
        context.now,
    )
    add_notes(opened.exclude(write_off_requested_by=None), "write_off_lapsed", "The figures changed.", at=context.now)
    opened.update(**_UNDECIDED, stale=True)
    moved.exclude(status=Break.Status.OPEN).update(**_UNDECIDED, status=Break.Status.WAITING)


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
            stale = held.stale OR held.status = 'open' AND (held.batch, held.refs, held.occurred_at)
                <> (excluded.batch, excluded.refs, excluded.occurred_at)
        WHERE NOT held.present OR ({old}) IS DISTINCT FROM ({new})""",
        {"account": context.account.pk, "check": check},
    )
    analyze_after(added, "reconcile_break")


def look_again(account: Account, breaks: QuerySet[Break], *, since: datetime) -> None:
    """What is absent may have appeared at Kraken later than polling looks back."""
    polled = (Source.LEDGER, Source.SPOT_TRADES, Source.PRIME_TRADES)
    recent = breaks.filter(occurred_at__gte=since, awaits__in=polled)
    for source, first in recent.values_list("awaits").annotate(Min("occurred_at")):
        ask_reread(account, Source(source), first - timedelta(days=1))
