"""API keys, their call counters, and the lockout that bad ones bring."""

from collections import deque
from dataclasses import dataclass, field
from decimal import Decimal

from kraken_gateway.sandbox.model.basics import ZERO, now
from kraken_gateway.sandbox.model.wallet import Account

ALL_PERMISSIONS = frozenset(
    {
        "query-funds",
        "add-funds",
        "withdraw-funds",
        "earn-funds",
        "query-open-trades",
        "query-closed-trades",
        "modify-trades",
        "close-trades",
        "query-ledger",
        "export-data",
        "create-ws-token",
        "add-withdraw-address",
        "update-withdraw-address",
    },
)

# The counter's cap, and its decay per second.
TIERS = {
    "starter": (15, Decimal("0.33")),
    "intermediate": (20, Decimal("0.5")),
    "pro": (20, Decimal(1)),
}


@dataclass
class Counter:
    cap: int
    decay_per_second: Decimal
    level: Decimal = ZERO
    updated_at: Decimal = ZERO

    def spend(self, cost: int) -> bool:
        at = now()
        self.level = max(ZERO, self.level - max(ZERO, at - self.updated_at) * self.decay_per_second)
        self.updated_at = at
        if self.level + cost > self.cap:
            return False
        self.level += cost
        return True


@dataclass(eq=False)
class Key:
    service: str  # spot, prime_ws or futures: a key works on one of them only
    key: str = field(repr=False)
    secret: str = field(repr=False)
    account: Account
    counter: Counter
    permissions: frozenset[str] = ALL_PERMISSIONS
    prime_ops: bool = True
    query_from: int = 0
    last_nonce: int = 0
    # Futures tolerates brief disorder
    recent_nonces: deque[int] = field(default_factory=lambda: deque(maxlen=10))
    revoked: bool = False
    suspended: bool = False  # its Prime API user is disabled

    @property
    def works(self) -> bool:
        return not (self.revoked or self.suspended)

    @property
    def credentials(self) -> dict[str, str]:
        return {"key": self.key, "secret": self.secret}


class Lockout:
    def __init__(self) -> None:
        self.until = ZERO
        self._failures: deque[Decimal] = deque()

    @property
    def active(self) -> bool:
        return now() < self.until

    def note_failure(self, allowed: int, seconds: int) -> None:
        at = now()
        self._failures.append(at)
        while self._failures[0] < at - seconds:
            self._failures.popleft()
        if len(self._failures) >= allowed:
            self.until = at + seconds
            self._failures.clear()
