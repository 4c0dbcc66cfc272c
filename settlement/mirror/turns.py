"""One request in flight per key, across all processes, with the nonce and call budget kept in PostgreSQL."""

import hashlib
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime, timedelta

from django.conf import settings
from django.db import transaction
from django.utils import timezone

from accounts.models import Account
from kraken_gateway.endpoints import TIERS, Endpoint
from kraken_gateway.errors import InvalidNonce, KeyRejected, KrakenError, RateLimited
from kraken_gateway.signing import ApiKey
from settlement.jobs.registry import Postpone
from settlement.mirror.models import KeyState
from settlement.mirror.pausing import pause, postpone_if_paused
from settlement.mirror.read_order import next_read_number

LEASE = timedelta(seconds=30)  # longer than the client's deadline for a call
RETRY_HELD = timedelta(milliseconds=25)
RATE_LIMIT_REST = timedelta(seconds=5)
MOST_BAD_NONCES = 10  # Kraken bans a key that keeps sending them


@dataclass(frozen=True)
class Priority:
    headroom: int  # budget that this caller leaves for those above it
    patience_seconds: float  # past this wait, the job gives its worker back


PAYMENT = Priority(headroom=0, patience_seconds=12)
SETTLEMENT = Priority(headroom=3, patience_seconds=2)
ATTENDED = Priority(headroom=3, patience_seconds=15)  # a person is waiting, or the calls cannot be resumed halfway
BACKGROUND = Priority(headroom=6, patience_seconds=1.5)


@dataclass(frozen=True)
class Budget:
    cap: float
    decay_per_second: float


# Public calls are limited per address, to one a second.
_PUBLIC = Budget(cap=1, decay_per_second=1)


class KeyTurns:
    def __init__(self, account: Account | None, key: ApiKey, priority: Priority, budget: Budget | None = None) -> None:
        self.account = account
        self.priority = priority
        tier = TIERS[account.tier if account else Account.Tier.STARTER]
        # One short of Kraken's cap, since its clock and ours decay the counter at slightly different moments.
        self._budget = budget or Budget(tier.cap - 1, float(tier.decay_per_second))
        self._fingerprint = hashlib.sha256(key.key.encode()).hexdigest()
        self.began_at = timezone.now()  # of the latest call
        self.read_number = 0  # of the latest call; calls on a key never overlap, so this orders them
        self.before_write: Callable[[], None] | None = None  # runs with the key held and the nonce chosen

    @contextmanager
    def take(self, endpoint: Endpoint) -> Iterator[int]:
        if transaction.get_connection().in_atomic_block:
            raise transaction.TransactionManagementError("Kraken must be called outside any transaction.")
        state = self._wait_for_turn(endpoint)
        outcome: dict[str, object] = {}
        try:
            if self.account and endpoint.private:
                postpone_if_paused(self.account)
            if endpoint.writes:
                if self.before_write is None:
                    raise RuntimeError(f"{endpoint.name} writes to Kraken, which only an instruction may do.")
                self.before_write()
            yield state.last_nonce
            outcome = {"bad_nonces": 0}
        except KrakenError as error:
            outcome = self._learn_from(error, state, endpoint)
            raise
        finally:
            KeyState.objects.filter(pk=state.pk, last_nonce=state.last_nonce).update(held_until=None, **outcome)

    def _wait_for_turn(self, endpoint: Endpoint) -> KeyState:
        give_up_at = timezone.now() + timedelta(seconds=self.priority.patience_seconds)
        while True:
            state, ready_at = self._try(endpoint)
            if ready_at is None:
                return state
            if ready_at > give_up_at:
                raise Postpone(ready_at, "Waiting for the key, or for its call budget.")
            time.sleep(max((ready_at - timezone.now()).total_seconds(), 0.001))

    @transaction.atomic
    def _try(self, endpoint: Endpoint) -> tuple[KeyState, datetime | None]:
        """Take the key and spend the call's cost, or say when to ask again."""
        if endpoint.private:
            fingerprint, budget, headroom = self._fingerprint, self._budget, self.priority.headroom
            cost = settings.HISTORY_CALL_COST if endpoint.history else endpoint.cost
        else:
            fingerprint, budget, headroom, cost = "public", _PUBLIC, 0, 1
        state, _ = KeyState.objects.select_for_update().get_or_create(
            pk=fingerprint, defaults={"spent_at": timezone.now()}
        )
        now = timezone.now()
        spent = max(state.spent - max((now - state.spent_at).total_seconds(), 0) * budget.decay_per_second, 0)
        excess = spent + cost - max(budget.cap - headroom, cost)
        urgent = self.priority is PAYMENT
        waits = [state.blocked_until or now, now + timedelta(seconds=excess / budget.decay_per_second)]
        if any(until and until > now for until in (state.held_until, None if urgent else state.wanted_until)):
            waits.append(now + RETRY_HELD)
        if (ready_at := max(waits)) > now:
            if urgent:
                KeyState.objects.filter(pk=fingerprint).update(wanted_until=now + 8 * RETRY_HELD)
            return state, ready_at
        state.last_nonce = max(state.last_nonce + 1, int(now.timestamp() * settings.NONCES_PER_SECOND))
        state.spent, state.spent_at, state.held_until = spent + cost, now, now + LEASE
        state.save()
        self.began_at, self.read_number = now, next_read_number()
        return state, None

    def _learn_from(self, error: KrakenError, state: KeyState, endpoint: Endpoint) -> dict[str, object]:
        """Runs while the key is still held, so that nobody repeats a call that Kraken has just punished."""
        now = timezone.now()
        if isinstance(error, RateLimited):
            cap = self._budget.cap if endpoint.private else _PUBLIC.cap
            return {"blocked_until": error.retry_at or now + RATE_LIMIT_REST, "spent": cap, "spent_at": now}
        if self.account and isinstance(error, KeyRejected):
            pause(self.account, f"Kraken rejected the key: {error}.")
        if self.account and isinstance(error, InvalidNonce):
            if state.bad_nonces + 1 < MOST_BAD_NONCES:
                return {"bad_nonces": state.bad_nonces + 1}
            pause(self.account, "Kraken keeps refusing our nonces. Is another program using this key?")
            return {"bad_nonces": 0}
        return {}
