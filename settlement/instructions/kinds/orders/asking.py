"""What every request for orders does before it becomes an instruction."""

from collections.abc import Callable, Iterator

from accounts.models import Account
from settlement.instructions.blockers import Blocker, refuse_if
from settlement.instructions.kinds.orders import guards
from settlement.instructions.limits import stale_blocker
from settlement.instructions.models import State
from settlement.orders.quotes import StalePrice

CANCEL_AT_KRAKEN = "To stop orders now, cancel them on Kraken's own site."


def unsettled_blockers(account: Account, **lookup: str) -> Iterator[Blocker]:
    """Asking again for orders that may be live already is how they come to be placed twice."""
    if doubtful := account.instructions.filter(state=State.UNKNOWN, **lookup).first():
        yield Blocker(
            "orders_unknown",
            f"We do not know yet what became of instruction {doubtful.pk}.",
        )


def appraised(
    account: Account,
    appraise: Callable[[], list[guards.Appraisal]],
) -> list[guards.Appraisal]:
    """The appraisal that a request records.

    Refuses orders that have no price, or that pass a limit together.
    """
    appraisals: list[guards.Appraisal] = []
    try:
        appraisals = appraise()
    except StalePrice as stale:
        refuse_if([stale_blocker(stale)])
    except guards.Unpriceable as unpriceable:
        refuse_if([unpriceable.as_blocker()])
    if limits := account.policy.orders:
        refuse_if(guards.limit_blockers(appraisals, limits, account.reporting_currency))
    return appraisals
