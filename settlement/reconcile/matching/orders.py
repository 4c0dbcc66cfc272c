"""A match, and how the rows that name an order are shared among the order's fills.

The books may have one row for a whole order, or one row for each fill. So the rows are first
compared with the fills as totals. If there are several rows and the totals differ, rows are paired
with fills, so that the break is about only the rows that are at fault.

Suppose that an order has fills of 1, 2 and 3 BTC:

    Rows           Result
    6              One match, which agrees.
    4, 2           One match, which agrees in total.
    1, 2           Two pairs. The fill of 3 is missing from the books.
    1, 2, 4        Two pairs. The row of 4 is matched with the fill of 3, and differs.
    1, 2, 3, 3     Three pairs. The row left over is like the fill of 3, which is booked twice.
    1, 2, 3, 5     Three pairs. The row of 5 is like no fill, so it is missing at Kraken.
    6, 1           A duplicate, because one row books the whole order and there is another.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from operator import attrgetter
from typing import Literal, NamedTuple

from settlement.reconcile.matching.comparison import Fill, Row, differences, quantity_of

_LIKENESS = (
    attrgetter("quantity", "price"),
    attrgetter("quantity", "amount"),
    attrgetter("quantity"),
)
# The rounds of pairing, strictest first: what must be equal, and whether all else must agree too.
_ROUNDS = (*((likeness, True) for likeness in _LIKENESS), (attrgetter("quantity"), False))
_MAX_TRIES = 10  # per row; an order can have thousands of equal fills


class Match(NamedTuple):
    """Rows and the fills that they stand for. Either side may be empty."""

    rows: Sequence[Row]
    fills: Sequence[Fill]
    by: Literal["trade_id", "order_id", "attributes"] | None = None
    duplicate: bool = False
    batched: bool = False  # we do not hold the trade, but a batch names it
    ambiguous: bool = False  # left unmatched because there is more than one candidate
    taken: Sequence[Fill] = ()  # of a duplicate's fills, those that other rows book by trade id

    @property
    def how(self) -> str:
        return "manual" if any(row.by_hand for row in self.rows) else self.by or "unmatched"


def match_order(rows: list[Row], free: list[Fill], taken: list[Fill]) -> Iterator[Match]:
    """The matches of one order.

    `rows` name the order and no trade. `taken` are the fills that other rows name by trade id, and
    `free` are the rest of the order's fills.
    """
    whole = quantity_of(free) + quantity_of(taken)
    if (taken or len(rows) > 1) and any(row.quantity == whole for row in rows):
        yield Match(rows, taken + free, "order_id", duplicate=True, taken=taken)
    elif free and (len(rows) == 1 or not differences(rows, free)):
        yield Match(rows, free, "order_id")
    else:
        yield from _fill_by_fill(rows, free, taken)


def _fill_by_fill(rows: list[Row], free: list[Fill], taken: list[Fill]) -> Iterator[Match]:
    """The sums differ, so pair off what can be, and leave the fault with the rows that have it."""
    pairs: list[tuple[Row, Fill]] = []
    for likeness, must_agree in _ROUNDS:
        paired, rows, free = _pair_off(rows, free, likeness, must_agree)
        pairs += paired
    claims = {fill.trade_id: [row] for row, fill in pairs}
    fills = [*(fill for _, fill in pairs), *taken]
    if rows and free:
        yield Match(rows, free, "order_id")
    else:
        yield from (Match([], [fill]) for fill in free)
        twins = [{likeness(fill): fill for fill in fills} for likeness in _LIKENESS]
        for row in rows:
            alike = (
                known.get(likeness(row)) for known, likeness in zip(twins, _LIKENESS, strict=True)
            )
            if twin := next(filter(None, alike), None):
                claims.setdefault(twin.trade_id, []).append(row)
            else:
                yield Match([row], [])
    booked = {fill.trade_id for fill in taken}
    for fill in fills:
        if mine := claims.get(fill.trade_id):
            elsewhere = [fill] if fill.trade_id in booked else []
            duplicate = len(mine) > 1 or bool(elsewhere)
            yield Match(mine, [fill], "order_id", duplicate=duplicate, taken=elsewhere)


def _pair_off(
    rows: list[Row],
    fills: list[Fill],
    likeness: Callable[[Row | Fill], object],
    must_agree: bool,
) -> tuple[list[tuple[Row, Fill]], list[Row], list[Fill]]:
    """The pairs, then the rows and the fills that are left."""
    waiting: defaultdict[object, list[Fill]] = defaultdict(list)
    for fill in fills:
        waiting[likeness(fill)].append(fill)
    pairs, left = [], []
    for row in rows:
        alike = waiting[likeness(row)]
        fitting = (
            fill for fill in alike[:_MAX_TRIES] if not (must_agree and differences([row], [fill]))
        )
        if found := next(fitting, None):
            alike.remove(found)
            pairs.append((row, found))
        else:
            left.append(row)
    used = {fill.trade_id for _, fill in pairs}
    return pairs, left, [fill for fill in fills if fill.trade_id not in used]
