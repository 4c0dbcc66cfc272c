"""The firm's books against Kraken's trades."""

from bisect import bisect_right
from collections.abc import Callable, Iterator
from datetime import datetime

from settlement.db import fetch
from settlement.imports.books import PERIOD
from settlement.mirror.changes import MOST_KEYS
from settlement.mirror.models import Change, Source
from settlement.mirror.reference import names_for
from settlement.reconcile.checks import books_findings as findings
from settlement.reconcile.completeness import TRADE_SOURCES
from settlement.reconcile.findings import Context, Finding, Outcome, among
from settlement.reconcile.matching import matches
from settlement.reconcile.matching_figures import differences
from settlement.reconcile.matching_scope import Scope, around

Topic = Change.Topic


def check(context: Context) -> Outcome | None:
    if not any(context.given(Source.BOOKS, source) for source in TRADE_SOURCES):
        # The last of the books may have been withdrawn, and their breaks go with them.
        return Outcome([]) if context.touched(Topic.BOOK) and not context.given(Source.BOOKS) else None
    scope = _scope(context)
    if scope is None:
        return Outcome(_findings(context, None))
    subjects = scope.keys | {findings.trade_subject(trade_id) for trade_id in scope.trade_ids}
    return Outcome(_findings(context, scope), among(subjects)) if subjects else None


def _scope(context: Context) -> Scope | None:
    books, trade_ids, batch_ids = (context.changed(topic) for topic in (Topic.BOOK, Topic.TRADE, Topic.NAMING))
    entry_ids = context.changed(Topic.ENTRY) if context.given(Source.SPOT_TRADES) else set()
    if books is None or trade_ids is None or batch_ids is None or entry_ids is None:
        return None
    periods = {key for key in books if key.startswith(PERIOD)}
    if periods or batch_ids or entry_ids:
        reached = _trades_reached(context, periods, batch_ids, entry_ids)
        if len(reached) > MOST_KEYS:
            return None
        trade_ids = trade_ids | set(reached)
    return around(context.account, books - periods, trade_ids)


def _trades_reached(context: Context, periods: set[str], batch_ids: set[str], entry_ids: set[str]) -> list[str]:
    """Trades that a period may lack, that only a batch vouches for, or whose fee the ledger has now stated."""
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
        LIMIT {MOST_KEYS + 1}""",
        {
            "account": context.account.pk,
            "periods": [period.removeprefix(PERIOD) for period in periods],
            "batches": list(batch_ids),
            "entries": list(entry_ids),
        },
    )
    return [trade_id for (trade_id,) in rows]


def _findings(context: Context, scope: Scope | None) -> Iterator[Finding]:
    covered, awaits, names = _covered(context), context.completeness.trade_sources[0], names_for(context.account)
    for match in matches(context.account, scope):
        if match.duplicate:
            yield findings.duplicate(match)
        elif not match.rows:
            if covered(match.fills[0].time):
                yield findings.missing_in_books(match)
        elif not match.fills:
            if not match.batched:
                yield findings.missing_at_kraken(match, names, awaits)
        elif differing := differences(match.rows, match.fills):
            yield findings.mismatch(match, differing)


def _covered(context: Context) -> Callable[[datetime], bool]:
    """Tells whether the books claim to be whole at a time. Read afresh: this run may hold a later period's change."""
    if context.completeness.final:
        return lambda _: True
    periods = fetch(
        """SELECT lower(period), upper(period) FROM unnest((SELECT range_agg(tstzrange(start, "end", '[]'))
        FROM mirror_coverage WHERE account_id = %(account)s AND source = 'books')) period ORDER BY 1""",
        {"account": context.account.pk},
    )

    def covered(time: datetime) -> bool:
        begun = bisect_right(periods, time, key=lambda period: period[0])
        return begun > 0 and time <= periods[begun - 1][1]

    return covered
