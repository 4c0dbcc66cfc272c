"""The times for which the books claim to be whole."""

from bisect import bisect_right
from collections.abc import Callable
from datetime import datetime

from settlement.db import fetch
from settlement.reconcile.findings import Context


def coverage(context: Context) -> Callable[[datetime], bool]:
    """Tells whether the books claim to be whole at a time.

    Read afresh: this run may hold a later period's change.
    """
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
