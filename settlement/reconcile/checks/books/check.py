"""The check of the firm's books against Kraken's trades.

It matches the rows and trades that have changed, and reports each match that does not agree.
`verdicts.py` decides what becomes of the breaks that the check no longer finds.
"""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from functools import partial

from django.db.models import BooleanField, Q
from django.db.models.expressions import RawSQL

from settlement.db import fetch, sql_file
from settlement.imports.books import PERIOD
from settlement.mirror.changes import MAX_KEYS
from settlement.mirror.models import Change, Source
from settlement.mirror.reference import names_for
from settlement.reconcile.checks.books import findings
from settlement.reconcile.checks.books.changes import coverage, latest_change
from settlement.reconcile.checks.books.verdicts import verdicts
from settlement.reconcile.completeness import TRADE_SOURCES
from settlement.reconcile.findings import Context, Finding, Outcome, among, only
from settlement.reconcile.matching.comparison import ZERO, Difference, differences, lost_figures
from settlement.reconcile.matching.match import matches
from settlement.reconcile.matching.orders import Match
from settlement.reconcile.matching.scope import Scope, around
from settlement.reconcile.models import NOT_COMPARED, Kind, Reason

Topic = Change.Topic
_PAGE = 2000
_FIELDS = ("symbol", "side", "quantity", "price", "amount", "fee")
_INVOLVES = "EXISTS (SELECT FROM unnest(involves) record WHERE record = ANY(%s::text[]))"
_CLOSED_BREAKS = sql_file(__file__, "closed_breaks")
_TRADES_REACHED = sql_file(__file__, "trades_reached")


def check(context: Context) -> Outcome | None:
    last_change = latest_change(context.account)
    if any(context.given(Source.BOOKS, source) for source in TRADE_SOURCES):
        scope = _scope(context)
        found = _findings(context, scope)
    elif context.touched(Topic.BOOK) and not context.given(Source.BOOKS):
        # The last of the books were withdrawn.
        scope, found = None, iter(())
    else:
        return None
    judge = partial(verdicts, context, last_change)
    if scope is None:
        # Version 0.1.0 did not record what a break involves, so its closed breaks are left out.
        return Outcome(found, Q(), judge, ~Q(involves=[]), last_change)
    subjects = scope.keys | {findings.trade_subject(trade_id) for trade_id in scope.trade_ids}
    if not subjects:
        return None
    # A trade can come to be booked under another key, and a withdrawn row can come back under one.
    reached = Q(RawSQL(_INVOLVES, [list(subjects)], BooleanField()))
    if scope.keys:
        reached |= Q(kind=Kind.MISSING_AT_KRAKEN)
    looked_at = among(subjects) | NOT_COMPARED & reached
    return Outcome(found, looked_at, judge, _closed_within(context, scope, subjects), last_change)


def _closed_within(context: Context, scope: Scope, subjects: set[str]) -> Q:
    """The closed breaks that a change to these rows and trades could reopen."""
    rows = fetch(
        _CLOSED_BREAKS,
        {
            "account": context.account.pk,
            "subjects": list(subjects),
            "trades": list(scope.trade_ids),
        },
    )
    return Q(pk__in=[pk for (pk,) in rows])


def _scope(context: Context) -> Scope | None:
    """The rows and trades to match again, or None to match everything."""
    books = context.changed(Topic.BOOK)
    trade_ids = context.changed(Topic.TRADE)
    batch_ids = context.changed(Topic.NAMING)
    entry_ids = context.changed(Topic.ENTRY) if context.given(Source.SPOT_TRADES) else set()
    if books is None or trade_ids is None or batch_ids is None or entry_ids is None:
        return None
    periods = {key for key in books if key.startswith(PERIOD)}
    if periods or batch_ids or entry_ids:
        reached = _trades_reached(context, periods, batch_ids, entry_ids)
        if len(reached) > MAX_KEYS:
            return None
        trade_ids = trade_ids | set(reached)
    return around(context.account, books - periods, trade_ids)


def _trades_reached(
    context: Context,
    periods: set[str],
    batch_ids: set[str],
    entry_ids: set[str],
) -> list[str]:
    """The trades that a change to these periods, batches or ledger entries bears on."""
    rows = fetch(
        _TRADES_REACHED,
        {
            "account": context.account.pk,
            "periods": [period.removeprefix(PERIOD) for period in periods],
            "batches": list(batch_ids),
            "entries": list(entry_ids),
            "limit": MAX_KEYS + 1,
        },
    )
    return [trade_id for (trade_id,) in rows]


def _findings(context: Context, scope: Scope | None) -> Iterator[Finding]:
    covered = coverage(context)
    awaits = context.completeness.trade_sources[0]
    names = names_for(context.account)
    mismatched: list[tuple[Match, list[Difference]]] = []
    sent_early = _sent_early(context, scope)
    for match in matches(context.account, scope):
        if match.duplicate:
            yield findings.duplicate(match)
        elif not match.rows:
            if covered(match.fills[0].time):
                yield findings.missing_in_books(match)
        elif not match.fills:
            if not match.batched:
                yield findings.missing_at_kraken(match, names, awaits, sent_early)
        elif differing := differences(match.rows, match.fills):
            mismatched.append((match, differing))
            if len(mismatched) == _PAGE:
                yield from _mismatches(context, mismatched)
                mismatched = []
    yield from _mismatches(context, mismatched)


def _sent_early(context: Context, scope: Scope | None) -> dict[str, datetime]:
    """The time of upload of each row that is dated after its own upload.

    No trade is booked before it is made, so such a row's trade is due from the time of upload.
    """
    keys = None if scope is None else set(scope.keys)
    rows = fetch(
        f"""SELECT key, uploaded_at
        FROM imports_bookrow book JOIN imports_upload USING (evidence_id)
        WHERE book.account_id = %(account)s
            AND current
            AND time > uploaded_at
            AND {only("key", keys)}""",
        {"account": context.account.pk, "keys": list(keys or ())},
    )
    return dict(rows)


def _mismatches(context: Context, page: list[tuple[Match, list[Difference]]]) -> Iterator[Finding]:
    """The findings for matches whose figures differ.

    A figure that differed earlier, and that the books no longer state, stays in the break beside
    the figures that still differ.
    """
    subjects = [match.rows[0].key for match, _ in page]
    unsettled = Q(present=True) | Q(reason=Reason.REPLACED)
    held = context.account.breaks.filter(
        unsettled,
        found_by="books",
        kind=Kind.BOOK_MISMATCH,
        subject__in=subjects,
    )
    earlier = {
        (subject, their_id, asset): (findings.stored_differences(figures), difference)
        for subject, their_id, asset, figures, difference in held.values_list(
            "subject",
            "refs__1",
            "asset",
            "figures",
            "difference",
        )
    }
    for match, differing in page:
        finding = findings.mismatch(match, differing)
        before, difference = earlier.get((finding.subject, finding.part, finding.asset), ([], None))
        if lost := lost_figures(before, differing, match.rows, match.fills):
            kept = sorted([*differing, *lost], key=lambda one: _FIELDS.index(one.field))
            whole = findings.mismatch(match, kept)
            names = " or ".join(one.field for one in lost)
            # The rows no longer show the lost figure's money, so a change to another figure must
            # not shrink the break.
            is_larger = abs(whole.difference or ZERO) > abs(difference or ZERO)
            has_grown = whole.asset == finding.asset and is_larger
            finding = replace(
                whole,
                asset=finding.asset,
                difference=whole.difference if has_grown and kept != before else difference,
                summary=f"{whole.summary} The latest books give no {names} to compare.",
                lacks_figure=True,
            )
        yield finding
