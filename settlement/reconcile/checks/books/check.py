"""The firm's books against Kraken's trades."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from functools import partial

from django.db.models import BooleanField, Q
from django.db.models.expressions import RawSQL

from settlement.db import fetch
from settlement.imports.books import PERIOD
from settlement.mirror.changes import MAX_KEYS
from settlement.mirror.models import Change, Source
from settlement.mirror.reference import names_for
from settlement.reconcile.checks.books import findings
from settlement.reconcile.checks.books.changes import latest_change
from settlement.reconcile.checks.books.coverage import coverage
from settlement.reconcile.checks.books.verdicts import verdicts
from settlement.reconcile.completeness import TRADE_SOURCES
from settlement.reconcile.findings import Context, Finding, Outcome, among, only
from settlement.reconcile.matching.comparison import ZERO, Difference, compared_again, differences
from settlement.reconcile.matching.match import matches
from settlement.reconcile.matching.orders import Match
from settlement.reconcile.matching.scope import Scope, around
from settlement.reconcile.models import NOT_COMPARED, Kind, Reason

Topic = Change.Topic
_PAGE = 2000
_FIELDS = ("symbol", "side", "quantity", "price", "amount", "fee")
_INVOLVES = "EXISTS (SELECT FROM unnest(involves) record WHERE record = ANY(%s::text[]))"


def check(context: Context) -> Outcome | None:
    last_change = latest_change(context.account)
    if any(context.given(Source.BOOKS, source) for source in TRADE_SOURCES):
        scope = _scope(context)
        found = _findings(context, scope)
    # the last of the books were withdrawn
    elif context.touched(Topic.BOOK) and not context.given(Source.BOOKS):
        scope, found = None, iter(())
    else:
        return None
    judge = partial(verdicts, context, last_change)
    # version 0.1.0 did not record what a break involves, so its closed ones cannot be followed
    if scope is None:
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
    """The closed breaks that involve these rows and trades, or a withdrawn row that one of the
    trades explained.
    """
    rows = fetch(
        """SELECT DISTINCT id FROM (
            SELECT unnest(%(subjects)s::varchar[]) UNION SELECT withdrawn_key FROM reconcile_succession
            WHERE account_id = %(account)s AND trade_id = ANY(%(trades)s::text[])
        ) wanted (name), LATERAL (
            SELECT id, account_id FROM reconcile_break
            WHERE found_by = 'books' AND NOT present AND involves @> ARRAY[name] OFFSET 0
        ) closed WHERE account_id = %(account)s""",
        {
            "account": context.account.pk,
            "subjects": list(subjects),
            "trades": list(scope.trade_ids),
        },
    )
    return Q(pk__in=[pk for (pk,) in rows])


def _scope(context: Context) -> Scope | None:
    books, trade_ids, batch_ids = (
        context.changed(topic) for topic in (Topic.BOOK, Topic.TRADE, Topic.NAMING)
    )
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
    """Trades that a period may lack, that only a batch vouches for, or whose fee the ledger has now
    stated.
    """
    rows = fetch(
        f"""SELECT trade_id FROM unnest(%(periods)s::tstzrange[]) period, LATERAL (
            SELECT trade_id FROM mirror_trade trade
            WHERE account_id = %(account)s AND executed_at BETWEEN lower(period) AND upper(period) AND NOT EXISTS (
                SELECT FROM imports_bookrow WHERE account_id = %(account)s AND current
                AND trade_id <> '' AND trade_id = trade.trade_id AND key NOT IN (
                    SELECT row_key FROM imports_manualmatch WHERE account_id = %(account)s AND ended_at IS NULL)
            ) OFFSET 0
        ) unclaimed UNION ALL SELECT trade_id FROM batches_batchtrade named
        WHERE batch_id = ANY(ARRAY(
            SELECT id FROM batches_batch WHERE account_id = %(account)s AND kraken_id = ANY(%(batches)s)
        )) AND NOT EXISTS (
            SELECT FROM mirror_trade WHERE account_id = %(account)s AND trade_id = named.trade_id
            AND NOT superseded AND status <> 'cancelled'
        ) UNION ALL SELECT refid FROM mirror_ledgerentry WHERE account_id = %(account)s AND entry_id = ANY(%(entries)s)
        LIMIT {MAX_KEYS + 1}""",
        {
            "account": context.account.pk,
            "periods": [period.removeprefix(PERIOD) for period in periods],
            "batches": list(batch_ids),
            "entries": list(entry_ids),
        },
    )
    return [trade_id for (trade_id,) in rows]


def _findings(context: Context, scope: Scope | None) -> Iterator[Finding]:
    covered, awaits, names = (
        coverage(context),
        context.completeness.trade_sources[0],
        names_for(context.account),
    )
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
    """When each row that is dated after its own upload was sent.

    No trade is booked before it is made.
    """
    keys = None if scope is None else set(scope.keys)
    rows = fetch(
        f"""SELECT key, uploaded_at FROM imports_bookrow book JOIN imports_upload USING (evidence_id)
        WHERE book.account_id = %(account)s AND current AND time > uploaded_at AND {only("key", keys)}""",
        {"account": context.account.pk, "keys": list(keys or ())},
    )
    return dict(rows)


def _mismatches(context: Context, page: list[tuple[Match, list[Difference]]]) -> Iterator[Finding]:
    """A figure that differed, and that the books no longer state, stays in the break beside those
    that still differ.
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
        fields = {one.field for one in differing}
        lost = [
            one
            for one in before
            if one.field not in fields and not compared_again(one, match.rows, match.fills)
        ]
        if lost:
            kept = sorted([*differing, *lost], key=lambda one: _FIELDS.index(one.field))
            whole = findings.mismatch(match, kept)
            names = " or ".join(one.field for one in lost)
            # The rows no longer show the lost figure's money, so a change to another figure must
            # not shrink the break.
            has_grown = whole.asset == finding.asset and abs(whole.difference or ZERO) > abs(
                difference or ZERO,
            )
            finding = replace(
                whole,
                asset=finding.asset,
                difference=whole.difference if has_grown and kept != before else difference,
                summary=f"{whole.summary} The latest books give no {names} to compare.",
            )
        yield finding
