"""What happens to a break that its check no longer finds.

It closes only if its figures were compared and agree.
"""

from datetime import datetime
from itertools import islice

from django.db.models import QuerySet
from django.db.models.expressions import RawSQL

from settlement.db import analyze_after, copy_rows, execute, sql_file, stage
from settlement.mirror.models import Change
from settlement.reconcile.breaks.history import add_notes, announce, run_on
from settlement.reconcile.findings import Context, State, Verdict, Verdicts
from settlement.reconcile.models import AWAITS_WRITE_OFF, NO_WRITE_OFF, Break, Reason

CONTROLS = "controls:"  # starts the key of the change that a new version of the terms makes
COMPARED: dict[str, object] = {
    "not_compared": "",
    "not_compared_since": None,
    "evidence_removed_by": "",
    "removal_hands": [],
}
_COLUMNS = "id bigint, state text, text text, evidence_id bigint, removed_by text, hands bigint[]"
_REQUEST_WRITE_OFFS = sql_file(__file__, "request_write_offs")
_MARK_NOT_COMPARED = sql_file(__file__, "mark_not_compared")
_OPEN = Break.Status.OPEN


def apply_verdicts(context: Context, gone: QuerySet[Break], verdicts: Verdicts) -> int:
    """Close or hold each break of `gone`, and return how many open breaks closed.

    A break that has no verdict is taken to agree.
    """
    stage("staged_verdict", _COLUMNS, ())
    each, count = iter(verdicts), 0
    while rows := [_row(pk, one) for pk, one in islice(each, 5000)]:
        count += copy_rows("staged_verdict", rows)
    analyze_after(count, "staged_verdict")
    count = run_on(
        gone,
        """INSERT INTO staged_verdict (id, state, text)
        SELECT id, 'agrees', '' FROM (({ids}) EXCEPT SELECT id FROM staged_verdict) rest (id)""",
    )
    analyze_after(count, "staged_verdict")
    if _judged(State.NOT_COMPARED).exists():
        _hold(context)
    closed = _close(
        context,
        State.REPLACED,
        Reason.REPLACED,
        "Another break now holds the difference.",
    )
    return closed + _close(context, State.AGREES, Reason.DATA_AGREES, "The data now agrees.")


def note_not_compared(breaks: QuerySet[Break], *, at: datetime) -> None:
    run_on(
        breaks,
        """INSERT INTO reconcile_breaknote (about_id, at, actor, action, text)
        SELECT id, %s, evidence_removed_by, 'not_compared', not_compared
        FROM reconcile_break WHERE id IN ({ids})""",
        at,
    )


def _row(pk: int, verdict: Verdict) -> tuple[object, ...]:
    return (
        pk,
        verdict.state.value,
        verdict.text,
        verdict.evidence_id,
        verdict.removed_by,
        list(verdict.hands),
    )


def _judged(state: State) -> QuerySet[Break]:
    return Break.objects.filter(
        pk__in=RawSQL("SELECT id FROM staged_verdict WHERE state = %s", [state.value]),
    )


def _close(context: Context, state: State, reason: Reason, words: str) -> int:
    judged = _judged(state)
    if not judged.exists():
        return 0
    run_on(judged.filter(opened_at=None), "DELETE FROM reconcile_break WHERE id IN ({ids})")
    # A break that was closed already, and is judged again, gets a note only if its reason changes.
    news = judged.exclude(present=False, reason__in=[reason, ""])
    run_on(
        news,
        """INSERT INTO reconcile_breaknote (about_id, at, actor, action, text)
        SELECT id, %s, '', 'closed',
            concat_ws(' ', %s::text, nullif(%s::text, ''), nullif(text, ''))
        FROM staged_verdict WHERE id IN ({ids})""",
        context.now,
        words,
        _new_terms(context),
    )
    closing = judged.filter(status=_OPEN)
    announce(context.account, closing, "closed")
    ended = {
        **NO_WRITE_OFF,
        **COMPARED,
        "status": Break.Status.RESOLVED,
        "reason": reason,
        "present": False,
    }
    closed = closing.update(**ended, closed_at=context.now, stale=True)
    news.exclude(status=Break.Status.WRITTEN_OFF).update(**ended)
    judged.filter(present=True).update(**COMPARED, present=False)
    execute(
        """UPDATE reconcile_break old SET agreed_in_id = new.evidence_id FROM staged_verdict new
        WHERE old.id = new.id AND new.state = %s
            AND old.agreed_in_id IS DISTINCT FROM new.evidence_id""",
        [state.value],
    )
    return closed


def _hold(context: Context) -> None:
    """Keep the breaks that are no longer compared, with the figures that they had.

    Removing the evidence counts as asking for a write-off.
    """
    # A break that is already held for the same reason, and by the same people, needs nothing.
    execute(
        """DELETE FROM staged_verdict new USING reconcile_break old
        WHERE old.id = new.id AND new.state = 'not_compared'
            AND old.not_compared = new.text AND old.removal_hands @> new.hands""",
    )
    held = _judged(State.NOT_COMPARED)
    set_aside = held.filter(status=Break.Status.RESOLVED)
    add_notes(set_aside, "reopened", "The figures are no longer compared.", at=context.now)
    announce(context.account, set_aside, "reopened")
    set_aside.update(status=_OPEN, closed_at=None, reason="", stale=True)
    execute(_REQUEST_WRITE_OFFS)
    execute(_MARK_NOT_COMPARED, [context.now])
    note_not_compared(held.exclude(status=Break.Status.WAITING), at=context.now)
    announce(context.account, held.filter(AWAITS_WRITE_OFF), "write_off_requested")


def _new_terms(context: Context) -> str:
    """A sentence that names the versions of the terms that this run is the first to apply."""
    if Change.Topic.EVERYTHING not in context.changes:
        return ""
    pending = Change.objects.filter(
        account=context.account,
        topic=Change.Topic.EVERYTHING,
        key__startswith=CONTROLS,
    )
    ids = [int(key.removeprefix(CONTROLS)) for key in pending.values_list("key", flat=True)]
    versions = context.account.controls.filter(pk__in=ids).order_by("id")
    sentences = []
    for pk, *people in versions.values_list("pk", "proposed_by__username", "decided_by__username"):
        names = " and ".join(dict.fromkeys(name or "the service" for name in people))
        sentences.append(
            f"The terms had just been changed by {names}, in version {pk} of the controls.",
        )
    return " ".join(sentences)
