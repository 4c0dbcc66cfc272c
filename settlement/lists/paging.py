"""Keyset paging: a page starts just after the sort key of the last row on the page before.

There is no COUNT and no OFFSET. The last page therefore costs what the first does, and no row is
skipped or repeated when new rows arrive. The API and the dashboard differ only in how they write
a sort key into a link.
"""

from collections.abc import Sequence
from typing import Any

from django.db.models import Q, QuerySet

# Columns as `order_by` takes them. They are never null, they are unique together, and an index
# should match them.
Ordering = Sequence[str]


def read_page(
    rows: QuerySet[Any],
    ordering: Ordering,
    *,
    size: int,
    after: Sequence[str] | None = None,
) -> tuple[list[Any], bool]:
    """The first `size` rows beyond the sort key `after`, and whether more rows follow them."""
    if after is not None:
        rows = rows.filter(_beyond(list(zip(ordering, after, strict=True))))
    found = list(rows.order_by(*ordering)[: size + 1])
    return found[:size], len(found) > size


def sort_key(row: object, ordering: Ordering) -> list[str]:
    return [str(getattr(row, column.lstrip("-"))) for column in ordering]


def backwards(ordering: Ordering) -> Ordering:
    return [column[1:] if column.startswith("-") else f"-{column}" for column in ordering]


def _beyond(key: list[tuple[str, str]]) -> Q:
    """The rows that sort after a key.

    For `-time, -id` and the key (T, 7), these are `time <= T AND (time < T OR id < 7)`.
    """
    (column, value), *rest = key
    lookup = f"{column[1:]}__lt" if column.startswith("-") else f"{column}__gt"
    strictly_beyond = Q((lookup, value))
    if not rest:
        return strictly_beyond
    # The inclusive bound stands outside the OR, so that an index scan can start from it.
    return Q((f"{lookup}e", value)) & (strictly_beyond | _beyond(rest))
