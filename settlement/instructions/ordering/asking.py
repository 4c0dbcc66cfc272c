"""What every request for orders does before it becomes an instruction."""

from collections.abc import Iterator

from accounts.models import Account
from settlement.instructions.blockers import Blocker
from settlement.instructions.models import State

CANCEL_AT_KRAKEN = "To stop orders now, cancel them on Kraken's own site."


def unsettled_blockers(account: Account, **lookup: str) -> Iterator[Blocker]:
    """Asking again for orders that may be live already is how they come to be placed twice."""
    if doubtful := account.instructions.filter(state=State.UNKNOWN, **lookup).first():
        yield Blocker("orders_unknown", f"We do not know yet what became of instruction {doubtful.pk}.")
