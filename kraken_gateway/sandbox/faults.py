"""Trouble on the line between a caller and Kraken, and the record of what was called."""

import threading
from collections import defaultdict, deque
from collections.abc import Collection
from dataclasses import dataclass
from decimal import Decimal

from kraken_gateway.sandbox.model.world import World

LOSSES = ("drop", "500", "garbled", "hang")
CALLS_KEPT = 50_000


@dataclass(frozen=True, slots=True)
class CallRecord:
    endpoint: str
    time: Decimal
    error: str | None
    lost: str | None = None  # how the request or its reply went missing


class Hold:
    """One call, stopped until it is released."""

    def __init__(self) -> None:
        self.reached = threading.Event()
        self.released = threading.Event()

    def wait_until_reached(self, timeout_seconds: float = 30) -> None:
        if not self.reached.wait(timeout_seconds):
            raise TimeoutError(f"The held endpoint was not called within {timeout_seconds} seconds")

    def release(self) -> None:
        self.released.set()


@dataclass
class Fault:
    times: int = 1
    error: str | None = None
    loss: str | None = None
    hold: Hold | None = None


class Line:
    def __init__(self) -> None:
        self.faults: defaultdict[tuple[str, str], deque[Fault]] = defaultdict(deque)
        self.calls: deque[CallRecord] = deque(maxlen=CALLS_KEPT)

    def take_fault(self, stage: str, endpoint: str) -> Fault:
        """The next fault planned for the request or the reply; a harmless one if there is none."""
        planned = self.faults[stage, endpoint]
        if not planned:
            return Fault()
        planned[0].times -= 1
        return planned[0] if planned[0].times else planned.popleft()


class FaultControls:
    """Faults to plant on an endpoint.

    An endpoint goes by its own name, such as Ledgers, Earn/Deallocate, batch_add, batchorder or
    orders/status.
    """

    def __init__(self, world: World, line: Line, endpoints: Collection[str]) -> None:
        self._world, self._line, self._endpoints = world, line, endpoints

    @property
    def calls(self) -> list[CallRecord]:
        """The most recent calls, oldest first."""
        with self._world.step():
            return list(self._line.calls)

    def lose_reply(self, endpoint: str, times: int = 1, how: str = "drop") -> None:
        """Act, then drop the connection, answer 500, garble the reply or hang."""
        self._plan("reply", endpoint, Fault(times, loss=how))

    def drop_request(self, endpoint: str, times: int = 1, how: str = "drop") -> None:
        """Look just like `lose_reply` to the caller, without acting."""
        self._plan("request", endpoint, Fault(times, loss=how))

    def fail_call(self, endpoint: str, error: str = "EService:Unavailable", times: int = 1) -> None:
        """Answer with an error, without acting."""
        self._plan("request", endpoint, Fault(times, error=error))

    def fail_reply(
        self,
        endpoint: str,
        error: str = "EService:Deadline elapsed",
        times: int = 1,
    ) -> None:
        """Act, then answer with an error all the same."""
        self._plan("reply", endpoint, Fault(times, error=error))

    def hold_reply(self, endpoint: str) -> Hold:
        """Act, then keep the reply until it is released."""
        hold = Hold()
        self._plan("reply", endpoint, Fault(hold=hold))
        return hold

    def hold_request(self, endpoint: str) -> Hold:
        """Act only once released, even if the caller has gone by then."""
        hold = Hold()
        self._plan("request", endpoint, Fault(hold=hold))
        return hold

    def _plan(self, stage: str, endpoint: str, fault: Fault) -> None:
        if endpoint not in self._endpoints:
            raise ValueError(
                f"No endpoint {endpoint!r} here; choose from {', '.join(sorted(self._endpoints))}",
            )
        if fault.loss not in (None, *LOSSES):
            raise ValueError(f"how must be one of {', '.join(LOSSES)}, not {fault.loss!r}")
        if fault.times < 1:
            raise ValueError("times must be at least 1")
        with self._world.step():
            self._line.faults[stage, endpoint].append(fault)
