"""Matching the books with Kraken's trades: by trade id, then by order, then by attributes.

No match is stored. The rows and trades in question are copied into two temporary tables,
`loose_row` and `loose_trade`. Each of the three steps deletes the trades that it has matched, so
the next step sees only the trades that are still loose.

`orders.py` shows how an order's rows are shared among its fills, and `sql/by_attributes.sql` shows
how rows with no id are matched.
"""

from collections.abc import Iterator
from datetime import timedelta
from itertools import groupby
from typing import Any, NamedTuple

from django.db import transaction

from accounts.models import Account
from settlement.db import Params, analyze_after, execute, fetch, fetch_as, sql_file, stream
from settlement.reconcile.matching.comparison import Fill, Row, differences
from settlement.reconcile.matching.orders import Match, match_order
from settlement.reconcile.matching.scope import Scope, around

# In the statements, a name in braces stands for a part that several of them share: the file of that
# name, or `row_and_fill`, which lists the columns of a Row and then those of a Fill.
_SHARED = {name: sql_file(__file__, name) for name in ("agree", "current_rows", "trades")}
_SHARED["row_and_fill"] = ", ".join(
    [
        *(f"book.{name}" for name in Row._fields),
        *(
            sql_file(__file__, name) if name == "charged" else f"trade.{name}"
            for name in Fill._fields
        ),
    ],
)
_BY_ATTRIBUTES = sql_file(__file__, "by_attributes").format_map(_SHARED)
_BY_ORDER = sql_file(__file__, "by_order").format_map(_SHARED)
_BY_TRADE_ID = sql_file(__file__, "by_trade_id").format_map(_SHARED)
_GATHER_ALL = sql_file(__file__, "gather_all").format_map(_SHARED)
_GATHER_SCOPE = sql_file(__file__, "gather_scope").format_map(_SHARED)
_PLAINLY_BOOKED = sql_file(__file__, "plainly_booked").format_map(_SHARED)
_VERSIONS_AND_REVISIONS = sql_file(__file__, "versions_and_revisions").format_map(_SHARED)
_ROW_WIDTH = len(Row._fields)


class PlainPair(NamedTuple):
    key: str
    trade_id: str
    evidence_id: int  # of the row's file


class _Record(NamedTuple):
    """One result of a statement that selects `row_and_fill` and one further column."""

    rows: list[Row]  # one row, or none
    fills: list[Fill]  # one fill, or none
    extra: Any  # the further column, which the statement's header describes


def matches(
    account: Account,
    scope: Scope | None,
    *,
    agreeing_too: bool = False,
) -> Iterator[Match]:
    """The matches in the scope, or in the whole account if there is no scope.

    Read them within a transaction. Matches that plainly agree may be left out, unless
    `agreeing_too` is set.
    """
    params = _shared_params(account) | {
        "window": timedelta(seconds=account.terms.book_window_seconds),
        "agreeing_too": agreeing_too,
    }
    _gather(scope, params)
    yield from _by_trade_id(params)
    yield from _by_order(params)
    yield from _by_attributes(params)


@transaction.atomic
def match_of(account: Account, *, row_key: str = "", trade_id: str = "") -> Match | None:
    """What a book row or a trade is matched to, and how.

    Returns None for a row that was withdrawn or a trade that was cancelled or set aside.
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
) -> list[PlainPair]:
    """Those of the rows and trades that are paired by trade id and equal in every figure."""
    params = _shared_params(account) | {"keys": row_keys, "trades": trade_ids}
    return fetch_as(PlainPair, _PLAINLY_BOOKED, params)


def always_agreed(account: Account, row_key: str, trade_id: str) -> bool:
    """Whether every version of the row names the trade and agrees with a revision of the trade.

    A revision counts even if it is cancelled.
    """
    params = _shared_params(account, all_revisions=True) | {"key": row_key, "trade": trade_id}
    versions, agreeing = set(), set()
    for rows, fills, version_id in map(_record, fetch(_VERSIONS_AND_REVISIONS, params)):
        versions.add(version_id)
        if fills and not differences(rows, fills):
            agreeing.add(version_id)
    return agreeing == versions


def _shared_params(account: Account, *, all_revisions: bool = False) -> Params:
    return {
        "account": account.pk,
        "flip": account.terms.quote_sized_side == "quote",
        "all_revisions": all_revisions,
    }


def _record(columns: tuple[Any, ...]) -> _Record:
    """A side that an outer join did not find has null in its first column."""
    row, fill = columns[:_ROW_WIDTH], columns[_ROW_WIDTH:-1]
    return _Record(
        [] if row[0] is None else [Row._make(row)],
        [] if fill[0] is None else [Fill._make(fill)],
        columns[-1],
    )


def _involves(match: Match, keys: set[str], trade_ids: set[str]) -> bool:
    has_row = any(row.key in keys for row in match.rows)
    return has_row or any(fill.trade_id in trade_ids for fill in match.fills)


def _gather(scope: Scope | None, params: Params) -> None:
    """Fill the temporary tables, which last as long as the connection."""
    if fetch("SELECT to_regclass('pg_temp.loose_trade')") == [(None,)]:
        for table, part in (("loose_row", "current_rows"), ("loose_trade", "trades")):
            execute(
                f"CREATE TEMP TABLE {table} ON COMMIT DELETE ROWS AS {_SHARED[part]} WITH NO DATA",
                params,
            )
    # Each cursor is read to its end, so it should not be planned for a quick first row.
    execute("DELETE FROM loose_row; DELETE FROM loose_trade; SET LOCAL cursor_tuple_fraction = 1")
    if scope is None:
        execute("SET LOCAL work_mem = '256MB'")
        [(row_count, trade_count)] = fetch(_GATHER_ALL, params)
    else:
        wanted = {"keys": list(scope.keys), "trades": list(scope.trade_ids)}
        [(row_count, trade_count)] = fetch(_GATHER_SCOPE, params | wanted)
    analyze_after(row_count + trade_count, "loose_row, loose_trade")


def _by_trade_id(params: Params) -> Iterator[Match]:
    records = map(_record, stream(_BY_TRADE_ID, params))
    for _, group in groupby(records, key=lambda record: record.rows[0].trade_id):
        claims = list(group)
        rows = [claim.rows[0] for claim in claims]
        fills, batched = claims[0].fills, claims[0].extra
        if fills or batched:
            yield Match(rows, fills, "trade_id", duplicate=len(rows) > 1, batched=batched)
        else:
            yield from (Match([row], []) for row in rows)
    execute("DELETE FROM loose_trade WHERE trade_id IN (SELECT trade_id FROM loose_row)")


def _by_order(params: Params) -> Iterator[Match]:
    orders = "SELECT order_id FROM loose_row WHERE trade_id = '' AND order_id <> ''"
    if not fetch(f"{orders} LIMIT 1"):
        return
    records = map(_record, stream(_BY_ORDER, params))
    for _, group in groupby(records, key=lambda record: (record.rows or record.fills)[0].order_id):
        order_rows: list[Row] = []
        free: list[Fill] = []
        taken: list[Fill] = []
        for rows, fills, is_free in group:
            order_rows += rows
            (free if is_free else taken).extend(fills)
        yield from match_order(order_rows, free, taken)
    execute(f"DELETE FROM loose_trade WHERE order_id IN ({orders})")


def _by_attributes(params: Params) -> Iterator[Match]:
    for rows, fills, ambiguous in map(_record, stream(_BY_ATTRIBUTES, params)):
        if rows and fills:
            yield Match(rows, fills, "attributes")
        else:
            yield Match(rows, fills, ambiguous=ambiguous)
