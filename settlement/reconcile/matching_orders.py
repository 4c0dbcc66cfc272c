"""What goes with what, and how the rows of one order are shared among its fills."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Literal, NamedTuple

from settlement.reconcile.matching_figures import Fill, Row, differences, quantity_of


class Match(NamedTuple):
    """Rows and the fills that they stand for. Either side may be empty."""

    rows: Sequence[Row]
    fills: Sequence[Fill]
    by: Literal["trade_id", "order_id", "attributes"] | None = None
    duplicate: bool = False
    batched: bool = False  # we do not hold the trade, but a batch names it
    ambiguous: bool = False  # left unmatched because there is more than one candidate

    @property
    def how(self) -> str:
        return "manual" if any(row.by_hand for row in self.rows) else self.by or "unmatched"


def match_order(rows: list[Row], free: list[Fill], taken: list[Fill]) -> Iterator[Match]:
    """`rows` name the order and no trade. `taken` are its fills that other rows name by trade id."""
    whole = [row for row in rows if row.quantity == quantity_of(free) + quantity_of(taken)] if free or taken else []
    if not free and not taken:
        yield from (Match([row], []) for row in rows)
    elif not free or (whole and (taken or len(rows) > 1)):
        yield Match(rows, taken + free, "order_id", duplicate=True)
    elif len(rows) == 1 or not differences(rows, free):
        yield Match(rows, free, "order_id")
    else:
        yield from _fill_by_fill(rows, free, taken)


def _fill_by_fill(rows: list[Row], free: list[Fill], taken: list[Fill]) -> Iterator[Match]:
    """The sums differ, so pair off what can be, and leave the fault with the rows that have it."""
    waiting: defaultdict[Decimal, list[Fill]] = defaultdict(list)
    for fill in free:
        waiting[fill.quantity].append(fill)
    pairs: list[tuple[list[Row], Fill]] = []
    for must_agree in (True, False):
        left = []
        for row in rows:
            alike = waiting[row.quantity]
            if found := next((fill for fill in alike if not (must_agree and differences([row], [fill]))), None):
                alike.remove(found)
                pairs.append(([row], found))
            else:
                left.append(row)
        rows = left
    unpaired = [fill for fills in waiting.values() for fill in fills]
    if rows and unpaired:
        yield Match(rows, unpaired, "order_id")
    else:
        yield from (Match([], [fill]) for fill in unpaired)
        for row in rows:
            twins = [pair for pair in pairs if pair[1].quantity == row.quantity]
            if twins:
                min(twins, key=lambda pair: len(differences([row], [pair[1]])))[0].append(row)
            elif booked := [fill for fill in taken if fill.quantity == row.quantity]:
                yield Match([row], booked[:1], "order_id", duplicate=True)
            else:
                yield Match([row], [])
    yield from (Match(claims, [fill], "order_id", duplicate=len(claims) > 1) for claims, fill in pairs)
