"""What all firms share: one lock, the clock, the work that falls due, and prices."""

import heapq
import itertools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from decimal import Decimal, localcontext

from kraken_gateway.sandbox.model.basics import WIDE, ZERO, Clock, keeping_time_by, now
from kraken_gateway.sandbox.model.markets import PAIR_BY_ANY_NAME, PAIRS, Pair

Action = Callable[[Decimal], None]


class World:
    def __init__(self) -> None:
        self.prices = {pair: pair.opening_price for pair in PAIRS}
        self.price_watchers: list[Callable[[Pair], None]] = []
        self.status = "online"
        self.clock: Clock | None = None
        self._lock = threading.RLock()
        self._due: list[tuple[Decimal, int, Action]] = []
        self._order = itertools.count()

    @contextmanager
    def step(self) -> Iterator[None]:
        """Every read and every change happens inside a step.

        A step first does whatever has fallen due, however far the clock has jumped.
        """
        with self._lock, localcontext(WIDE), keeping_time_by(self.clock):
            self.catch_up()
            yield

    def catch_up(self) -> None:
        while self._due and self._due[0][0] <= now():
            due_at, _, action = heapq.heappop(self._due)
            action(due_at)

    def schedule(self, start: Decimal, delay_seconds: float | None, action: Action) -> None:
        """The action is told the time at which it fell due. With no delay given, it never runs."""
        if delay_seconds is not None:
            heapq.heappush(
                self._due,
                (start + Decimal(str(delay_seconds)), next(self._order), action),
            )

    def set_price(self, pair: Pair, price: Decimal) -> None:
        if price <= pair.tick or price % pair.tick:
            raise ValueError(
                f"A price of {pair.name} must be a multiple of {pair.tick:f}, and above it",
            )
        self.prices[pair] = price
        for watcher in self.price_watchers:
            watcher(pair)

    def touch(self, pair: Pair, side: str) -> Decimal:
        """The best price for a taker: buyers pay the last price, and sellers get one tick less."""
        return self.prices[pair] - (ZERO if side == "buy" else pair.tick)

    def usd_value(self, asset: str, amount: Decimal) -> Decimal:
        if asset == "USD":
            return amount
        pair = PAIR_BY_ANY_NAME.get(f"{asset}/USD")
        return amount * self.prices[pair] if pair else ZERO
