"""What Spot and Futures orders share: a deadline, a result for each order, and a look-up."""

from abc import abstractmethod
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

from django.conf import settings
from django.db.models import QuerySet
from django.utils import timezone

from accounts.locks import Lock, lock
from kraken_gateway.errors import KeyRejected, Refused
from kraken_gateway.records import Reply
from settlement.instructions.kinds.base import Handler
from settlement.instructions.lifecycle import Outcome
from settlement.instructions.models import State
from settlement.orders.models import Order
from settlement.orders.order_status import CLOCK_MARGIN, TooManyPages

# Kraken takes 2 to 60 seconds. This outlasts the wait for the key.
DEADLINE = timedelta(seconds=30)
DONE, REFUSED, NOT_DONE, UNKNOWN = "done", "refused", "not_done", "unknown"
Result = dict[str, str]  # outcome, order_id, client_id and reason


class CannotTell(Exception):
    """Kraken has been read, and what it shows does not settle the matter."""


class Placing(Handler):
    # set by `send`; Kraken refuses the write after it, however long a worker has stalled
    deadline: datetime

    @abstractmethod
    def look_up(self) -> list[Result]:
        """Read Kraken once. NOT_DONE stands for no trace so far."""

    def baseline(self) -> dict[str, Any]:
        return {"deadline": self.deadline.isoformat()}

    def read_back(self) -> Outcome | None:
        first, read_at = self.instruction.first_read_at, timezone.now()
        due = datetime.fromisoformat(self.instruction.baseline["deadline"]) + CLOCK_MARGIN
        too_soon = (
            abs(read_at - first) < timedelta(seconds=settings.READ_BACK_SECONDS)
            if first
            else read_at < due
        )
        if too_soon:
            return None
        try:
            results = self.look_up()
        except KeyRejected:
            raise
        except Refused as error:
            return self.ask_person(f"Kraken will not let us look the orders up: {error}")
        except (CannotTell, TooManyPages) as doubt:
            return self.ask_person(str(doubt))
        if any(result["outcome"] == NOT_DONE for result in results):
            ending = self.no_trace(read_at)
            if ending is None or ending.state == State.UNKNOWN:
                return ending
        return verdict(results)

    def finished(self, outcome: Outcome) -> None:
        lock(self.account, Lock.ORDERS)
        # a person has decided
        on_trust = outcome.state == State.SUCCEEDED and "results" not in outcome.result
        placement = Order.Placement.UNTRACED if on_trust else Order.Placement.NOT_PLACED
        self.rows().filter(placement=Order.Placement.WAITING).update(
            placement=placement,
            changed_at=timezone.now(),
        )

    def rows(self) -> QuerySet[Order]:
        """The orders that this instruction places, in its own order."""
        return self.account.orders.filter(instruction_id=self.instruction.pk, parent=None).order_by(
            "id",
        )


def result(outcome: str, order_id: str, client_id: str, reason: str = "") -> Result:
    return {"outcome": outcome, "order_id": order_id, "client_id": client_id, "reason": reason}


def verdict(results: Sequence[Result], reply: Reply[Any] | None = None) -> Outcome:
    """The instruction's outcome, from those of its parts. With no reply, they were looked up."""
    outcomes = [each["outcome"] for each in results]
    faults = [
        f"number {n}: {each['reason']}"
        for n, each in enumerate(results, 1)
        if each["outcome"] != DONE
    ]
    tally = f"Kraken carried out {outcomes.count(DONE)} of {len(results)} ({'; '.join(faults)})."
    if UNKNOWN in outcomes:
        state = State.UNKNOWN
        code = "no_answer"
        detail = f"{tally} We are looking, and will not send anything again."
    elif DONE not in outcomes:
        state, code, detail = State.FAILED, "refused" if REFUSED in outcomes else "no_trace", tally
    elif faults:
        state, code, detail = State.SUCCEEDED, "partly_done", tally
    elif reply:
        state, code, detail = State.SUCCEEDED, "", ""
    else:
        state = State.SUCCEEDED
        code = "read_back"
        detail = "The reply was lost or unclear, but Kraken shows it all."
    return Outcome(state, code, detail, {"results": list(results)}, reply)
