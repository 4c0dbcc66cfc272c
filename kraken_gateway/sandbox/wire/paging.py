"""Spot's history paging, newest first, by cursor or by offset.

`start` is exclusive and `end` is inclusive.
"""

from collections.abc import Callable, Collection
from decimal import Decimal
from itertools import islice

from kraken_gateway.sandbox.model.basics import Json
from kraken_gateway.sandbox.model.log import Log, Row
from kraken_gateway.sandbox.wire.calls import Call
from kraken_gateway.sandbox.wire.params import Params


def page(
    call: Call,
    log: Log[Row],
    *,
    size: int = 50,
    keep: Callable[[Row], bool] | None = None,
    hidden: Collection[str] = (),
    uncounted: int | None = 0,
) -> tuple[list[Row], Json]:
    """One page, and the reply's paging fields.

    `uncounted` is the count to show when none is made.
    """
    params = call.params
    low = max(_bound(log, params, "start", 0), log.count_until(Decimal(call.key.query_from)))
    high = _bound(log, params, "end", len(log.rows))
    by_cursor, offset = params.flag("with_cursor") or "cursor" in params, params.integer("ofs", 0)
    if by_cursor and offset:
        raise params.invalid("ofs")
    if "cursor" in params:
        high = min(high, cursor_position(log, params))

    def matches(row: Row) -> bool:
        return row.id not in hidden and (keep is None or keep(row))

    filtered = keep is not None or bool(hidden)
    skipped = 0 if filtered else offset
    newest_first = (log.rows[index] for index in range(high - 1 - skipped, low - 1, -1))
    first = min(offset - skipped, len(log.rows))
    rows = list(islice(filter(matches, newest_first), first, first + size + 1))
    if by_cursor:
        following = rows[size - 1].id[::-1] if len(rows) > size else None
        return rows[:size], {"count": uncounted, "cursor": {"next": following}}
    if params.flag("without_count"):
        return rows[:size], {"count": uncounted}
    return rows[:size], {
        "count": sum(map(matches, log.rows[low:high])) if filtered else max(0, high - low),
    }


def cursor_position(log: Log[Row], params: Params) -> int:
    """A cursor is the last row's id reversed, so that an id cannot pass for one."""
    row_id = params.text("cursor")[::-1]
    if row_id not in log.by_id:
        raise params.invalid("cursor")
    return log.position(row_id)


def _bound(log: Log[Row], params: Params, name: str, default: int) -> int:
    if name not in params:
        return default
    if (row_id := str(params.values[name])) in log.by_id:
        return log.position(row_id) + 1
    return log.count_until(params.number(name))
