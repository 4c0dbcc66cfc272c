"""What every request for orders does before it becomes an instruction."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from accounts.errors import Conflict
from accounts.models import Account
from kraken_gateway.errors import KrakenError, Refused
from settlement.instructions.blockers import Blocker
from settlement.instructions.models import State
from settlement.jobs.registry import Postpone


def refuse_if(blockers: Iterable[Blocker]) -> None:
    if found := list(blockers):
        message = " ".join(blocker.message for blocker in found)
        raise Conflict("blocked", message, blockers=[blocker.code for blocker in found])


def unsettled_blockers(account: Account, **lookup: str) -> Iterator[Blocker]:
    """Asking again for orders that may be live already is how they come to be placed twice."""
    if doubtful := account.instructions.filter(state=State.UNKNOWN, **lookup).first():
        yield Blocker("orders_unknown", f"We do not know yet what became of instruction {doubtful.pk}.")


@contextmanager
def asking_kraken() -> Iterator[None]:
    try:
        yield
    except Refused as error:
        raise Conflict("kraken_refused", f"Kraken refused the check, and nothing was placed: {error}") from error
    except (KrakenError, Postpone) as error:
        message = f"Kraken could not be asked, and nothing was placed. Try again. ({error})"
        raise Conflict("kraken_unavailable", message) from error
