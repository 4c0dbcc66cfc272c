"""Recording a change to a set of breaks, as notes in their history and as events.

The set may be too large to fetch, so the notes are written in SQL.
"""

from collections.abc import Sequence
from datetime import datetime

from django.core.exceptions import EmptyResultSet
from django.db.models import Count, QuerySet

from accounts.models import Account
from settlement.db import execute, plain
from settlement.events.models import Event
from settlement.events.outbox import emit
from settlement.reconcile.models import Break, Severity

MAX_EVENTS = 100  # past this, one event stands for them all


def run_on(breaks: QuerySet[Break], sql: str, *params: object) -> int:
    """Run SQL in which `{ids}`, after every other parameter, stands for the breaks' ids."""
    try:
        ids, id_params = breaks.values("id").query.sql_with_params()
    except EmptyResultSet:
        return 0
    return execute(sql.format(ids=ids), (*params, *id_params))


def add_notes(
    breaks: QuerySet[Break],
    action: str,
    text: str = "",
    *,
    at: datetime,
    actor: str = "",
) -> int:
    """With no text, a note keeps the break's summary, and so its figures at the time."""
    return run_on(
        breaks,
        """INSERT INTO reconcile_breaknote (about_id, at, actor, action, text)
        SELECT id, %s, %s, %s, coalesce(nullif(%s, ''), summary)
        FROM reconcile_break WHERE id IN ({ids})""",
        at,
        actor,
        action,
        text,
    )


def announce(account: Account, breaks: QuerySet[Break], action: str) -> None:
    few: Sequence[Break] = list(breaks.order_by("id")[: MAX_EVENTS + 1])
    words = action.replace("_", " ")
    if len(few) > MAX_EVENTS:
        counts = dict(breaks.values_list("severity").annotate(Count("id")))
        count, worst = sum(counts.values()), max(counts, key=["", *Severity.values].index)
        emit(
            account,
            f"breaks.{action}",
            f"{count:,} breaks {words}.",
            subject="breaks",
            count=count,
            severity=worst,
        )
        return
    Event.objects.bulk_create(
        Event(
            account=account,
            type=f"break.{action}",
            summary=f"Break {words}: {one.summary}",
            subject=str(one),
            data=_told(one),
        )
        for one in few
    )


def _told(one: Break) -> dict[str, object]:
    told = {
        name: getattr(one, name)
        for name in ("id", "kind", "asset", "refs", "severity", "cause", "group")
    }
    return told | {"difference": None if one.difference is None else plain(one.difference)}
