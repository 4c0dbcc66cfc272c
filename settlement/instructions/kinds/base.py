from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from typing import Any

from django.conf import settings
from django.utils import timezone

from kraken_gateway.errors import Refused
from settlement.instructions.blockers import Blocker, Verdict
from settlement.instructions.models import NEEDS_PERSON, Instruction, State
from settlement.instructions.states import Outcome
from settlement.jobs.queue import CLOCK_SLACK
from settlement.mirror.connection import Kraken
from settlement.mirror.turns import PAYMENT


class Handler(ABC):
    def __init__(self, instruction: Instruction) -> None:
        self.instruction = instruction
        self.account = instruction.account
        self.figures = instruction.figures
        self._clients: list[Kraken] = []

    def moved(self) -> str | None:
        """How the figures have changed since the request, if they have. Judged from the mirror, and cheap."""
        return None

    def approvers_needed(self) -> int:
        """How many approvers today's policy asks for, at today's prices. Judged from the mirror."""
        return 0

    def read_prices(self) -> None:  # noqa: B027
        """Read into the mirror the prices that the limits are held against. Runs before each approval."""

    def blockers(self) -> Iterable[Blocker]:
        """What stops this instruction, besides its account. Judged from the mirror."""
        return ()

    def must_wait(self) -> bool:
        """Whether the mirror already shows a blocker that passes by itself, so that reading Kraken would be wasted."""
        return False

    def verdict(self) -> Verdict:
        return Verdict(list(self.blockers()))

    @abstractmethod
    def refresh(self) -> None:
        """Read into the mirror whatever `moved`, `blockers` and `baseline` look at."""

    def for_last_look(self, current: Instruction) -> "Handler":
        """A handler for the instruction as it stands now, with whatever `refresh` read and did not store."""
        return type(self)(current)

    @abstractmethod
    def baseline(self) -> Any:
        """How things stand before sending, as JSON, for `read_back` to compare with."""

    @abstractmethod
    def send(self, before_write: Callable[[], None]) -> Outcome:
        """Make the one write. `before_write` must run with the key held, just before it leaves."""

    @abstractmethod
    def read_back(self) -> Outcome | None:
        """Learn by reading alone what became of a write. None while that cannot be told."""

    def refused(self, error: Refused) -> Outcome:
        return Outcome(State.FAILED, "refused", f"Kraken refused, and no money moved: {error}")

    def finished(self, outcome: Outcome) -> None:  # noqa: B027
        """Runs in the transaction that brings the instruction to a final state."""

    def ask_person(self, detail: str) -> Outcome:
        """For `read_back` to return where looking cannot settle it. Looking goes on, but slowly."""
        return Outcome(State.UNKNOWN, NEEDS_PERSON, detail)

    def kraken(self, before_write: Callable[[], None] | None = None, purpose: str = "rest") -> Kraken:
        kraken = Kraken(self.account, PAYMENT, purpose)
        kraken.key_turns.before_write = before_write
        self._clients.append(kraken)
        return kraken

    def now(self) -> datetime:
        """Our time, corrected if Kraken's latest reply shows our clock to be wrong.

        A send is dated by this, because the search for its entry or its fills runs on Kraken's clock.
        """
        lead = next((client.clock_lead for client in reversed(self._clients) if client.served_at), timedelta())
        return timezone.now() - lead if abs(lead) > CLOCK_SLACK else timezone.now()

    def no_trace(self, read_at: datetime) -> Outcome | None:
        """Note a read that showed no effect. Enough of them, over time, mean that the write never arrived.

        Kraken's clock must agree that the time has passed, because ours may have jumped forward.
        """
        instruction, wait = self.instruction, timedelta(seconds=settings.READ_BACK_SECONDS)
        first, first_at_kraken = instruction.first_read_at, instruction.first_read_at_kraken
        if first is None or first_at_kraken is None:
            started = {"first_read_at": first or read_at, "first_read_at_kraken": self.time_at_kraken()}
            Instruction.objects.filter(pk=instruction.pk).update(**started)
        elif abs(read_at - first) >= wait and self.time_at_kraken() - first_at_kraken >= wait:
            detail = f"Kraken showed no trace of it for {settings.READ_BACK_SECONDS} seconds, so nothing was done."
            if answer := instruction.result.get("unclear_answer"):
                detail += f" When it was sent: {answer}"
            return Outcome(State.FAILED, "no_trace", detail)
        return None

    def time_at_kraken(self) -> datetime:
        with Kraken(None, PAYMENT) as kraken:
            self._clients.append(kraken)
            return kraken.server_time().value
