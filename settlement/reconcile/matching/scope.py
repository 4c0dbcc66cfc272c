"""Which rows and trades must be matched together: all that a change reaches through ids, orders and
attributes.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

from accounts.models import Account
from settlement.db import fetch
from settlement.mirror.changes import MAX_KEYS

_MAX_STEPS = 50
_LIMIT = f"LIMIT {MAX_KEYS + 1}"
# Old versions, revisions and ended manual matches count here: what they used to match must be
# looked at again. OFFSET 0 keeps each look-up on its index, whatever the planner's statistics say.
_FROM_ROWS = """SELECT found.* FROM unnest(%(keys)s::text[]) wanted (name), LATERAL (
        SELECT trade_id, order_id, quantity, coalesce(day_end, time + %(window)s),
            CASE WHEN day_end IS NULL THEN time - %(window)s ELSE time END, market
        FROM imports_bookrow WHERE account_id = %(account)s AND key = name OFFSET 0
    ) found UNION ALL SELECT trade_id, order_id, NULL, NULL, NULL, NULL
    FROM imports_manualmatch WHERE account_id = %(account)s AND row_key = ANY(%(keys)s)"""
_TRADES = f"""SELECT trade_id FROM unnest(%(orders)s::text[]) wanted (name), LATERAL (
        SELECT trade_id FROM mirror_trade WHERE account_id = %(account)s AND order_id = name OFFSET 0
    ) fills UNION ALL SELECT trade_id FROM (
        SELECT earliest, latest, array_agg(quantity) AS quantities, array_agg(market) AS markets
        FROM unnest(%(quantity)s::numeric[], %(latest)s::timestamptz[], %(earliest)s::timestamptz[], %(market)s::text[])
            wanted (quantity, latest, earliest, market) GROUP BY 1, 2
    ) windows, LATERAL (
        SELECT trade_id FROM mirror_trade WHERE account_id = %(account)s AND executed_at BETWEEN earliest AND latest
            AND quantity = ANY(quantities) AND market = ANY(markets) OFFSET 0
    ) alike {_LIMIT}"""
_ROWS = f"""WITH trade AS (
        SELECT found.* FROM unnest(%(trades)s::text[]) wanted (name), LATERAL (
            SELECT order_id, market, quantity, executed_at FROM mirror_trade
            WHERE account_id = %(account)s AND trade_id = name OFFSET 0
        ) found
    ) SELECT key FROM unnest(%(trades)s::text[]) wanted (name), LATERAL (
        SELECT key FROM imports_bookrow
        WHERE account_id = %(account)s AND current AND trade_id <> '' AND trade_id = name OFFSET 0
    ) by_trade UNION ALL SELECT key FROM (SELECT DISTINCT order_id AS name FROM trade) orders, LATERAL (
        SELECT key FROM imports_bookrow
        WHERE account_id = %(account)s AND current AND trade_id = '' AND order_id <> '' AND order_id = name OFFSET 0
    ) by_order UNION ALL SELECT key FROM trade, LATERAL (
        SELECT key FROM imports_bookrow WHERE account_id = %(account)s AND current AND trade_id = '' AND order_id = ''
            AND quantity = trade.quantity AND market = trade.market
            AND time BETWEEN executed_at - interval '25 hours' AND executed_at + %(window)s
            AND coalesce(day_end, time + %(window)s) >= executed_at OFFSET 0
    ) by_attributes UNION ALL SELECT row_key FROM imports_manualmatch
    WHERE account_id = %(account)s AND ended_at IS NULL
        AND (trade_id = ANY(%(trades)s) OR order_id <> '' AND order_id IN (SELECT order_id FROM trade)) {_LIMIT}"""


@dataclass
class Scope:
    keys: set[str] = field(default_factory=set)  # of book rows
    trade_ids: set[str] = field(default_factory=set)


def around(
    account: Account,
    keys: Iterable[str] = (),
    trade_ids: Iterable[str] = (),
) -> Scope | None:
    """These rows and trades, with all that bear on their matches.

    None where one pass over everything is cheaper.
    """
    params = {"account": account.pk, "window": timedelta(seconds=account.terms.book_window_seconds)}
    scope, new_keys, new_ids = Scope(), set(keys), set(trade_ids)
    for _ in range(_MAX_STEPS):
        scope.keys |= new_keys
        reached = _trades_of(new_keys, params) if new_keys else []
        new_ids = (new_ids | set(reached)) - scope.trade_ids
        scope.trade_ids |= new_ids
        if max(len(reached), len(scope.keys), len(scope.trade_ids)) > MAX_KEYS:
            return None
        claims = fetch(_ROWS, params | {"trades": list(new_ids)}) if new_ids else []
        if len(claims) > MAX_KEYS:
            return None
        new_keys, new_ids = {key for (key,) in claims} - scope.keys, set()
        if not new_keys:
            return scope
    return None


def _trades_of(keys: set[str], params: dict[str, Any]) -> list[str]:
    rows = fetch(_FROM_ROWS, params | {"keys": list(keys)})
    named = list({trade_id for trade_id, *_ in rows if trade_id})
    orders = list({order_id for trade_id, order_id, *_ in rows if order_id and not trade_id})
    bare = [
        rest
        for trade_id, order_id, *rest in rows
        if not trade_id and not order_id and rest[0] is not None
    ]
    if not orders and not bare:
        return named
    wanted = {
        name: [row[n] for row in bare]
        for n, name in enumerate(("quantity", "latest", "earliest", "market"))
    }
    return named + [
        trade_id for (trade_id,) in fetch(_TRADES, params | wanted | {"orders": orders})
    ]
