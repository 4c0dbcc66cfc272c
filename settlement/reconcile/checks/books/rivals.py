"""Whether a trade had a row of its own while the books also held a row that Kraken lacked.

Such a trade cannot explain the second row: the books then had two bookings, and Kraken had one.
"""

from datetime import timedelta

from accounts.models import Account
from settlement.db import fetch
from settlement.reconcile.matching.comparison import quantity_of
from settlement.reconcile.matching.orders import Match

_ROWS = "SELECT * FROM imports_bookrow WHERE account_id = %(account)s"
_BOOKED_BESIDE = f"""WITH own AS (
    SELECT min(id) AS first, max(id) AS last, array_agg(evidence_id) AS files FROM ({_ROWS} AND key = %(key)s) version
), claim AS (
    {_ROWS} AND key = %(successor)s
    UNION ALL {_ROWS} AND trade_id <> '' AND trade_id = ANY(%(trades)s)
    UNION ALL {_ROWS} AND order_id <> '' AND order_id = %(order)s AND trade_id = '' AND quantity = %(quantity)s
    UNION ALL {_ROWS} AND trade_id = '' AND order_id = '' AND quantity = %(quantity)s AND market = %(market)s
        AND side = %(side)s AND time <= %(end)s AND coalesce(day_end, time) >= %(start)s
    UNION ALL {_ROWS} AND key = ANY(ARRAY(
        SELECT row_key FROM imports_manualmatch WHERE account_id = %(account)s AND trade_id = ANY(%(trades)s)))
) SELECT FROM claim, own WHERE claim.key <> %(key)s AND (claim.id < last OR claim.evidence_id = ANY(files))
    -- A row that is still in the books, and is not the successor, books something else. But a row that is changed in
    -- place to name the trade takes it from any row that has no trade id.
    AND (claim.key = %(successor)s OR NOT EXISTS ({_ROWS} AND key = claim.key AND current)
        OR %(key)s = %(successor)s AND claim.current AND claim.trade_id = '')
    -- It was neither corrected nor withdrawn before the row that Kraken lacks was first sent.
    AND (claim.current OR NOT EXISTS ({_ROWS} AND key = claim.key AND id > claim.id AND id < first) AND (
        EXISTS (SELECT FROM imports_holding WHERE account_id = %(account)s AND claim.id BETWEEN first_row AND last_row)
        OR EXISTS (
            SELECT FROM imports_bookchange withdrawal, jsonb_array_elements(runs) run
            WHERE account_id = %(account)s AND claim.id BETWEEN (run->>0)::bigint AND (run->>1)::bigint
            AND withdrawal.id > (SELECT coalesce(min(id), 0) FROM imports_bookchange
                WHERE action = 'imported' AND evidence_id = ANY(files)))
    )) LIMIT 1"""


def booked_beside(account: Account, key: str, successor_key: str, match: Match) -> bool:
    """`key` is the row that Kraken lacked.

    `match` holds its successor, which may be a later version of that row.
    """
    fill, window = match.fills[0], timedelta(seconds=account.terms.book_window_seconds)
    rows = {"account": account.pk, "key": key, "successor": successor_key}
    ids = {"trades": [one.trade_id for one in match.fills], "order": fill.order_id}
    figures = {"quantity": quantity_of(match.fills), "market": fill.market, "side": fill.side}
    return bool(
        fetch(
            _BOOKED_BESIDE,
            rows | ids | figures | {"start": fill.time - window, "end": fill.time + window},
        ),
    )


def contested(account: Account, keys: list[str]) -> set[str]:
    """Those of the rows that may have had such a rival: their trade id was changed, or another row
    has had it.
    """
    rows = fetch(
        f"""SELECT book.key FROM unnest(%(keys)s::text[]) name,
            LATERAL ({_ROWS} AND key = name AND current OFFSET 0) book
        WHERE EXISTS ({_ROWS} AND key = book.key AND trade_id <> book.trade_id OFFSET 0)
            OR EXISTS ({_ROWS} AND trade_id <> '' AND trade_id = book.trade_id AND key <> book.key OFFSET 0)""",
        {"account": account.pk, "keys": keys},
    )
    return {key for (key,) in rows}
