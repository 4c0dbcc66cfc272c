"""Matching the books with Kraken's trades: by trade id, then by order, then by attributes.

No match is stored. The rows and trades in question go into two temporary tables, and each step
takes its trades out.
"""

from collections.abc import Iterator
from datetime import timedelta
from itertools import groupby
from typing import Any

from django.db import transaction

from accounts.models import Account
from settlement.db import Params, analyze_after, execute, fetch, stream
from settlement.reconcile.matching.comparison import Fill, Row, differences
from settlement.reconcile.matching.orders import Match, match_order
from settlement.reconcile.matching.scope import Scope, around

_FIGURES = "time, day_end, symbol, market, side, quantity, price, amount, fee, fee_asset"
_MANUAL = "SELECT * FROM imports_manualmatch WHERE account_id = %(account)s AND ended_at IS NULL"
_ROWS = f"""(SELECT book.id, key, ref, coalesce(manual.trade_id, book.trade_id) AS trade_id,
        coalesce(manual.order_id, book.order_id) AS order_id, manual.id IS NOT NULL AS by_hand, {_FIGURES}
    FROM imports_bookrow book LEFT JOIN ({_MANUAL}) manual ON row_key = key
    WHERE book.account_id = %(account)s AND current)"""
_REVISIONS = """SELECT id, trade_id, order_id, source, executed_at AS time, symbol, market, base, quote,
        CASE WHEN NOT (%(flip)s AND quote_sized) THEN side WHEN side = 'buy' THEN 'sell' ELSE 'buy' END AS side,
        quantity, price, amount, fee, fee_asset
    FROM mirror_trade WHERE account_id = %(account)s AND NOT set_aside"""
_TRADES = f"({_REVISIONS} AND NOT superseded AND status <> 'cancelled')"
# True only where `differences` would find none; what is left is judged there.
_AGREE = """coalesce(book.market = trade.market AND book.side = trade.side AND book.quantity = trade.quantity
    AND (book.price IS NULL OR book.price = trade.price) AND (book.amount IS NULL OR book.amount = trade.amount)
    AND (book.fee IS NULL OR book.fee = trade.fee AND (book.fee = 0 OR book.fee_asset = ''
        OR book.fee_asset = CASE trade.fee_asset WHEN '' THEN trade.quote ELSE trade.fee_asset END)), false)"""
# Every trade that more than one row may claim. An index alone can answer this.
_CONTESTED = f"""SELECT trade_id FROM imports_bookrow WHERE account_id = %(account)s AND current AND trade_id <> ''
    GROUP BY 1 HAVING count(*) > 1 UNION ALL SELECT trade_id FROM ({_MANUAL}) manual WHERE trade_id <> ''"""
_ROW = ", ".join(f"book.{name}" for name in Row._fields)
_FILL = (
    "".join(f"trade.{name}, " for name in Fill._fields[:-1])
    + """CASE trade.source WHEN 'spot' THEN ARRAY(SELECT ARRAY[asset, fee::text] FROM mirror_ledgerentry
        WHERE account_id = %(account)s AND refid = trade.trade_id AND NOT set_aside) END"""
)
_WIDTH = len(Row._fields)


def matches(
    account: Account,
    scope: Scope | None,
    *,
    agreeing_too: bool = False,
) -> Iterator[Match]:
    """Read within a transaction.

    With no scope, all is matched. Plain agreements may be left out unless asked for.
    """
    terms = account.terms
    params = {
        "account": account.pk,
        "window": timedelta(seconds=terms.book_window_seconds),
        "flip": terms.quote_sized_side == "quote",
        "agreeing_too": agreeing_too,
    }
    _gather(scope, params)
    yield from _by_trade_id(params)
    yield from _by_order(params)
    yield from _by_attributes(params)


@transaction.atomic
def match_of(account: Account, *, row_key: str = "", trade_id: str = "") -> Match | None:
    """What a book row or a trade is matched to, and how.

    None if it does not count, as when withdrawn or cancelled.
    """
    keys, trade_ids = {row_key} - {""}, {trade_id} - {""}
    near = matches(account, around(account, keys, trade_ids), agreeing_too=True)
    found = [match for match in near if _involves(match, keys, trade_ids)]
    return next(iter(found), None)


def plainly_booked(
    account: Account,
    *,
    row_keys: list[str],
    trade_ids: list[str],
) -> list[tuple[str, str, int]]:
    """Those of the rows and trades that are paired by trade id and equal in every figure.

    Each pair is the row's key, the trade's id and the row's evidence. OFFSET 0 keeps each look-up
    on its index.
    """
    rows = (
        "SELECT * FROM imports_bookrow WHERE account_id = %(account)s AND current AND trade_id"
        " <> ''"
    )
    return fetch(
        f"""SELECT key, book.trade_id, evidence_id FROM (
            SELECT found.* FROM unnest(%(keys)s::text[]) name, LATERAL ({rows} AND key = name OFFSET 0) found
            UNION ALL
            SELECT found.* FROM unnest(%(trades)s::text[]) name, LATERAL ({rows} AND trade_id = name OFFSET 0) found
        ) book, LATERAL (SELECT * FROM {_TRADES} held WHERE trade_id = book.trade_id OFFSET 0) trade
        WHERE {_AGREE} AND key NOT IN (SELECT row_key FROM ({_MANUAL}) manual)""",
        {
            "account": account.pk,
            "flip": account.terms.quote_sized_side == "quote",
            "keys": row_keys,
            "trades": trade_ids,
        },
    )


def always_agreed(account: Account, row_key: str, trade_id: str) -> bool:
    """Whether every version of the row names the trade, and agrees with one of its revisions,
    cancelled or not.
    """
    records = fetch(
        f"""SELECT {_ROW}, {_FILL}, book.id
        FROM (SELECT *, false AS by_hand FROM imports_bookrow WHERE account_id = %(account)s AND key = %(key)s) book
        LEFT JOIN ({_REVISIONS} AND trade_id = %(trade)s) trade USING (trade_id)""",
        {
            "account": account.pk,
            "flip": account.terms.quote_sized_side == "quote",
            "key": row_key,
            "trade": trade_id,
        },
    )
    agreeing = {
        record[-1]
        for record in records
        if _fill(record) and not differences(_row(record), _fill(record))
    }
    return agreeing == {record[-1] for record in records}


def _involves(match: Match, keys: set[str], trade_ids: set[str]) -> bool:
    return any(row.key in keys for row in match.rows) or any(
        fill.trade_id in trade_ids for fill in match.fills
    )


def _gather(scope: Scope | None, params: Params) -> None:
    if fetch("SELECT to_regclass('pg_temp.loose_trade')") == [(None,)]:
        execute(
            f"CREATE TEMP TABLE loose_row ON COMMIT DELETE ROWS AS {_ROWS} WITH NO DATA",
            params,
        )
        execute(
            f"CREATE TEMP TABLE loose_trade ON COMMIT DELETE ROWS AS {_TRADES} WITH NO DATA",
            params,
        )
    execute("DELETE FROM loose_row; DELETE FROM loose_trade; SET LOCAL cursor_tuple_fraction = 1")
    if scope is None:
        execute("SET LOCAL work_mem = '256MB'")
        chosen = f"""doubtful AS MATERIALIZED (
            SELECT book.id AS row_id, trade.id FROM {_ROWS} book FULL JOIN {_TRADES} trade USING (trade_id)
            WHERE %(agreeing_too)s OR NOT {_AGREE} OR trade_id IN ({_CONTESTED})
        ),"""
        rows = f"{_ROWS} book WHERE id = ANY(ARRAY(SELECT row_id FROM doubtful))"
        trades = f"{_TRADES} trade WHERE id = ANY(ARRAY(SELECT id FROM doubtful))"
    else:
        chosen, params = "", params | {"keys": list(scope.keys), "trades": list(scope.trade_ids)}
        rows = f"{_ROWS} book WHERE key = ANY(ARRAY(SELECT unnest(%(keys)s::text[])))"
        trades = f"{_TRADES} trade WHERE trade_id = ANY(ARRAY(SELECT unnest(%(trades)s::text[])))"
    [(row_count, trade_count)] = fetch(
        f"""WITH {chosen} rows AS (INSERT INTO loose_row SELECT * FROM {rows} RETURNING 1),
        trades AS (INSERT INTO loose_trade SELECT * FROM {trades} RETURNING 1)
        SELECT (SELECT count(*) FROM rows), (SELECT count(*) FROM trades)""",
        params,
    )
    analyze_after(row_count + trade_count, "loose_row, loose_trade")


def _row(record: tuple[Any, ...]) -> list[Row]:
    return [] if record[0] is None else [Row(*record[:_WIDTH])]


def _fill(record: tuple[Any, ...]) -> list[Fill]:
    return [] if record[_WIDTH] is None else [Fill(*record[_WIDTH:-1])]


def _by_trade_id(params: Params) -> Iterator[Match]:
    records = stream(
        f"""SELECT {_ROW}, {_FILL}, trade.id IS NULL AND EXISTS (
            SELECT FROM batches_batchtrade WHERE account_id = %(account)s AND trade_id = book.trade_id
            AND NOT set_aside OFFSET 0)
        FROM loose_row book LEFT JOIN loose_trade trade USING (trade_id)
        WHERE book.trade_id <> '' ORDER BY book.trade_id, key""",
        params,
    )
    for _, group in groupby(records, key=lambda record: record[Row._fields.index("trade_id")]):
        claims = list(group)
        rows, fills, batched = (
            [Row(*claim[:_WIDTH]) for claim in claims],
            _fill(claims[0]),
            claims[0][-1],
        )
        if fills or batched:
            yield Match(rows, fills, "trade_id", duplicate=len(rows) > 1, batched=batched)
        else:
            yield from (Match([row], []) for row in rows)
    execute("DELETE FROM loose_trade WHERE trade_id IN (SELECT trade_id FROM loose_row)")


def _by_order(params: Params) -> Iterator[Match]:
    ordered = "FROM loose_row WHERE trade_id = '' AND order_id <> ''"
    if not fetch(f"SELECT {ordered} LIMIT 1"):
        return
    # A fill that is not loose was either claimed by its id, or has arrived since and belongs to the
    # next run.
    records = stream(
        f"""SELECT {_ROW}, {_FILL}, free FROM (SELECT * {ordered}) book FULL JOIN (
            SELECT *, true AS free FROM loose_trade WHERE order_id IN (SELECT order_id {ordered})
            UNION ALL SELECT *, false FROM {_TRADES} fill
            WHERE order_id = ANY(ARRAY(SELECT DISTINCT order_id {ordered}))
                AND NOT EXISTS (SELECT FROM loose_trade WHERE id = fill.id) AND (
                    EXISTS (SELECT FROM imports_bookrow WHERE account_id = %(account)s AND current
                        AND trade_id <> '' AND trade_id = fill.trade_id OFFSET 0)
                    OR trade_id IN (SELECT trade_id FROM ({_MANUAL}) manual))
        ) trade ON false ORDER BY coalesce(book.order_id, trade.order_id), coalesce(book.time, trade.time),
            key, trade.trade_id""",
        params,
    )
    for _, group in groupby(
        records,
        key=lambda record: (_row(record) or _fill(record))[0].order_id,
    ):
        parts = list(group)
        free, taken = (
            [fill for part in parts if part[-1] is is_free for fill in _fill(part)]
            for is_free in (True, False)
        )
        yield from match_order([row for part in parts for row in _row(part)], free, taken)
    execute(f"DELETE FROM loose_trade WHERE order_id IN (SELECT order_id {ordered})")


def _by_attributes(params: Params) -> Iterator[Match]:
    """One sweep through time counts the windows open at each trade, and the trades inside each
    window.

    Where just one window is open, the running sum of the open rows' ids is that row's id.
    """
    records = stream(
        f"""WITH bare AS (SELECT * FROM loose_row WHERE trade_id = '' AND order_id = ''),
        events AS (
            SELECT market, side, quantity, at, step, id FROM bare, LATERAL (VALUES
                (1, CASE WHEN day_end IS NULL THEN time - %(window)s ELSE time END),
                (-1, coalesce(day_end, time + %(window)s))) edge (step, at) WHERE NOT by_hand
            UNION ALL SELECT market, side, quantity, time, 0, id FROM loose_trade WHERE EXISTS (SELECT FROM bare)
        ), swept AS (
            SELECT id, step, sum(step) OVER so_far AS windows, (sum(step * id) OVER so_far)::bigint AS row_id,
                sum(1 - abs(step)) OVER so_far AS trades FROM events
            WINDOW so_far AS (ORDER BY quantity, market, side, at, step DESC ROWS UNBOUNDED PRECEDING)
        ), candidates AS (
            SELECT CASE step WHEN 0 THEN row_id ELSE id END AS id, -sum(step * trades) AS trades,
                max(id) FILTER (WHERE step = 0) AS trade FROM swept WHERE step <> 0 OR windows = 1 GROUP BY 1
        ) SELECT {_ROW}, {_FILL}, coalesce(candidates.trades, seen.windows, 0) > 0
        FROM bare book LEFT JOIN candidates USING (id)
        FULL JOIN (loose_trade trade LEFT JOIN swept seen ON seen.step = 0 AND seen.id = trade.id)
            ON trade.id = CASE candidates.trades WHEN 1 THEN candidates.trade END
        WHERE %(agreeing_too)s OR NOT {_AGREE}""",
        params,
    )
    for record in records:
        rows, fills = _row(record), _fill(record)
        yield (
            Match(rows, fills, "attributes")
            if rows and fills
            else Match(rows, fills, ambiguous=record[-1])
        )
