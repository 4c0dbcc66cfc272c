"""A difference keeps its age and its one reprieve when it returns, or comes back as a break of
another kind.

For example, unmatching the row of a `book_mismatch` opens a `missing_in_books` and a
`missing_at_kraken`. Both are as old as the mismatch, and neither can be set aside for longer than
the mismatch could.
"""

from datetime import datetime, timedelta

from django.db.models import Q, QuerySet

from accounts.models import Account
from settlement.reconcile.breaks.history import run_on
from settlement.reconcile.kinds import About, kinds_about
from settlement.reconcile.models import Break

MEMORY = timedelta(days=7)  # a break that has been closed for longer passes nothing on
_FEW = 100


def new_incident(now: datetime) -> Q:
    """The closed breaks whose return is a new matter.

    A balance's break names an asset, and not one record.
    """
    return Q(closed_at__lt=now - MEMORY) | Q(kind__in=kinds_about(About.BALANCE))


def inherit(account: Account, heirs: QuerySet[Break], *, now: datetime) -> None:
    """Give each open break the earliest opening and end of reprieve among the breaks that share a
    record with it.
    """
    first = list(heirs.exclude(involves=[]).values_list("involves", flat=True)[: _FEW + 1])
    if not first:
        return
    few = [record for involves in first for record in involves] if len(first) <= _FEW else None
    # A window needs no join, which wrong statistics could turn into a loop over a million breaks.
    run_on(
        heirs,
        """UPDATE reconcile_break heir SET opened_at = kin.opened_at, resolved_until = kin.resolved_until, stale = true
        FROM (
            SELECT id, min(first_opened) AS opened_at, min(first_until) AS resolved_until FROM (
                SELECT id, opened_at, resolved_until,
                    min(opened_at) OVER sharing AS first_opened, min(resolved_until) OVER sharing AS first_until
                FROM reconcile_break, unnest(involves) record
                WHERE account_id = %s AND opened_at IS NOT NULL AND (closed_at IS NULL OR closed_at >= %s)
                    AND coalesce(involves && %s::varchar[], true)
                WINDOW sharing AS (PARTITION BY record)
            ) shared WHERE (opened_at, resolved_until) IS DISTINCT FROM (first_opened, first_until) GROUP BY id
        ) kin WHERE heir.id = kin.id AND heir.id IN ({ids})""",
        account.pk,
        now - MEMORY,
        few,
    )
