"""A difference keeps its age and its reprieve when it returns, even as another kind of break.

A reprieve is the one period for which a person may resolve a break whose data still disagrees.

For example, unmatching the row of a `book_mismatch` opens a `missing_in_books` and a
`missing_at_kraken`. Both are as old as the mismatch, and neither can be set aside for longer than
the mismatch could.
"""

from datetime import datetime, timedelta

from django.db.models import Q, QuerySet

from accounts.models import Account
from settlement.db import sql_file
from settlement.reconcile.breaks.history import run_on
from settlement.reconcile.kinds import About, kinds_about
from settlement.reconcile.models import Break

MEMORY = timedelta(days=7)  # a break that has been closed for longer passes nothing on
_INHERIT_AGE = sql_file(__file__, "inherit_age")
_FEW = 100


def new_incident(now: datetime) -> Q:
    """The closed breaks whose return is a new matter.

    A balance's break names an asset, and not one record.
    """
    return Q(closed_at__lt=now - MEMORY) | Q(kind__in=kinds_about(About.BALANCE))


def inherit(account: Account, heirs: QuerySet[Break], *, now: datetime) -> None:
    """Give each break the earliest opening and end of reprieve of the breaks that it is akin to.

    Breaks are akin if they involve the same record.
    """
    first = list(heirs.exclude(involves=[]).values_list("involves", flat=True)[: _FEW + 1])
    if not first:
        return
    few = [record for involves in first for record in involves] if len(first) <= _FEW else None
    run_on(heirs, _INHERIT_AGE, account.pk, now - MEMORY, few)
