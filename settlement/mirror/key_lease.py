"""The lease on an API key: one request in flight for each key, across all processes.

The lease, the key's nonce and its call budget are kept in PostgreSQL, in `KeyState`.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from math import ceil

from django.conf import settings
from django.db import transaction
from django.utils import timezone

from accounts.models import Account, Credential
from kraken_gateway.endpoints import TIERS, Endpoint
from kraken_gateway.errors import (
    InvalidNonce,
    KeyRejected,
    KeyUnusable,
    KrakenError,
    NotExecuted,
    RateLimited,
    Refused,
)
from kraken_gateway.futures.client import BUDGETS, budget_of
from kraken_gateway.signing import ApiKey, fingerprint
from settlement.db import fetch
from settlement.jobs.queue import CLOCK_SLACK
from settlement.jobs.registry import Postpone
from settlement.mirror.key_pauses import (
    note_key_works,
    postpone_if_paused,
    refuse_stopped_key,
    rejection,
    stop_key,
)
from settlement.mirror.lockouts import end_lockout, note_lockout, wait_out_lockout
from settlement.mirror.models import KeyState

Purpose = Credential.Purpose
LEASE = timedelta(seconds=30)  # longer than the client's deadline for a call
RETRY_HELD = timedelta(milliseconds=25)
RATE_LIMIT_REST = timedelta(seconds=5)
MAX_BAD_NONCES = 10  # Kraken bans a key that keeps sending them


@dataclass(frozen=True)
class Priority:
    headroom: int  # budget that this caller leaves for those above it
    patience_seconds: float  # past this wait, the job gives its worker back


PAYMENT = Priority(headroom=0, patience_seconds=12)
SETTLEMENT = Priority(headroom=3, patience_seconds=2)
# a person is waiting, or the calls cannot be resumed halfway
ATTENDED = Priority(headroom=3, patience_seconds=15)
BACKGROUND = Priority(headroom=6, patience_seconds=1.5)


@dataclass(frozen=True)
class Budget:
    cap: float
    decay_per_second: float


# Public calls are limited per address, to one a second.
_PUBLIC = Budget(cap=1, decay_per_second=1)
# A Futures key has one counter here and two at Kraken. At this weight, keeping to the first keeps
# to the second too.
_FUTURES_HISTORY_WEIGHT = ceil(
    BUDGETS["derivatives"].decay_per_second / BUDGETS["history"].decay_per_second,
)


class KeyLease:
    """`credential` is the row that holds the key.

    Without one the key is not stored yet, and stops nothing.
    """

    shares_lockouts = True

    def __init__(
        self,
        account: Account | None,
        key: ApiKey,
        priority: Priority,
        budget: Budget | None = None,
        credential: Credential | None = None,
    ) -> None:
        self.account, self.credential = account, credential
        self.priority = priority
        tier = TIERS[account.tier if account else Account.Tier.STARTER]
        # One short of Kraken's cap, since its clock and ours decay the counter at slightly
        # different moments.
        self._budget = budget or Budget(tier.cap - 1, float(tier.decay_per_second))
        self._fingerprint = fingerprint(key.key)
        self.began_at = timezone.now()  # of the latest call
        # of the latest call; calls on a key never overlap, so this orders them
        self.read_number = 0
        # runs with the key held and the nonce chosen
        self.before_write: Callable[[], None] | None = None

    @contextmanager
    def take(self, endpoint: Endpoint) -> Iterator[int]:
        if transaction.get_connection().in_atomic_block:
            raise transaction.TransactionManagementError(
                "Kraken must be called outside any transaction.",
            )
        state = self._wait_for_lease(endpoint)
        outcome: dict[str, object] = {}
        trial = None
        try:
            if endpoint.private:
                self._require_usable_key()
                trial = wait_out_lockout() if self.shares_lockouts else None
            if endpoint.writes:
                if self.before_write is None:
                    raise RuntimeError(
                        f"{endpoint.name} writes to Kraken, which only an instruction may do.",
                    )
                self.before_write()
            yield state.last_nonce
            outcome = {"bad_nonces": 0}
            if trial:
                end_lockout(trial)
            if self.credential and endpoint.private:
                note_key_works(self.credential)
        except KrakenError as error:
            if isinstance(error, KeyRejected) and error.is_lockout:
                note_lockout(trial)
                raise NotExecuted(str(error), body=error.body, trace_id=error.trace_id) from error
            if trial and isinstance(error, Refused):
                end_lockout(trial)
            outcome = self._learn_from(error, state, endpoint)
            if (
                isinstance(error, KeyRejected)
                and self.credential
                and self.credential.purpose != Purpose.REST
            ):
                problem = rejection(self.credential.purpose, error)
                raise KeyUnusable(problem, body=error.body, trace_id=error.trace_id) from error
            raise
        finally:
            KeyState.objects.filter(pk=state.pk, last_nonce=state.last_nonce).update(
                held_until=None,
                **outcome,
            )

    def _require_usable_key(self) -> None:
        """The key may have been stopped or replaced while this call waited for the lease."""
        if self.account is None or self.credential is None:
            return
        postpone_if_paused(self.account)
        current = self.credential.if_unchanged().first()
        if current is None:
            raise Postpone(timezone.now(), "The key has just been replaced.")
        refuse_stopped_key(current)

    def _wait_for_lease(self, endpoint: Endpoint) -> KeyState:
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
            key_id, budget, headroom = self._fingerprint, self._budget, self.priority.headroom
            cost = settings.HISTORY_CALL_COST if endpoint.history else endpoint.cost
        else:
            key_id, budget, headroom, cost = "public", _PUBLIC, 0, 1
        state, _ = KeyState.objects.select_for_update().get_or_create(
            pk=key_id,
            defaults={"spent_at": timezone.now()},
        )
        now = timezone.now()
        if state.spent_at > now + CLOCK_SLACK:
            _step_back(state, by=state.spent_at - now)
        spent = max(
            state.spent - max((now - state.spent_at).total_seconds(), 0) * budget.decay_per_second,
            0,
        )
        excess = spent + cost - max(budget.cap - headroom, cost)
        urgent = self.priority is PAYMENT
        waits = [
            state.blocked_until or now,
            now + timedelta(seconds=excess / budget.decay_per_second),
        ]
        if any(
            until and until > now
            for until in (state.held_until, None if urgent else state.wanted_until)
        ):
            waits.append(now + RETRY_HELD)
        if (ready_at := max(waits)) > now:
            if urgent:
                KeyState.objects.filter(pk=key_id).update(wanted_until=now + 8 * RETRY_HELD)
            return state, ready_at
        state.last_nonce = max(
            state.last_nonce + 1,
            int(now.timestamp() * settings.NONCES_PER_SECOND),
        )
        state.spent, state.spent_at, state.held_until = spent + cost, now, now + LEASE
        state.save()
        self.began_at, self.read_number = now, next_read_number()
        return state, None

    def _learn_from(
        self,
        error: KrakenError,
        state: KeyState,
        endpoint: Endpoint,
    ) -> dict[str, object]:
        """What to store in the key's state after this error.

        This runs while the key is still held, so that nobody repeats a call that Kraken has just
        punished.
        """
        now = timezone.now()
        if isinstance(error, RateLimited):
            cap = self._budget.cap if endpoint.private else _PUBLIC.cap
            return {
                "blocked_until": error.retry_at or now + RATE_LIMIT_REST,
                "spent": cap,
                "spent_at": now,
            }
        if self.account is None or self.credential is None:
            return {}
        purpose = self.credential.purpose
        # Futures refuses a write from a read-only key in the words that it has for a bad key.
        if isinstance(error, KeyRejected) and not (purpose == Purpose.FUTURES and endpoint.writes):
            stop_key(self.account, self.credential, rejection(purpose, error))
        if isinstance(error, InvalidNonce):
            if state.bad_nonces + 1 < MAX_BAD_NONCES:
                return {"bad_nonces": state.bad_nonces + 1}
            problem = (
                f"Kraken keeps refusing the nonces of the {purpose} key."
                " Is another program using it?"
            )
            stop_key(self.account, self.credential, problem)
            return {"bad_nonces": 0}
        return {}


class FuturesLease(KeyLease):
    """Futures is a service of its own, which a Spot lockout does not reach."""

    shares_lockouts = False

    def __init__(
        self,
        account: Account,
        key: ApiKey,
        priority: Priority,
        credential: Credential | None = None,
    ) -> None:
        main = BUDGETS["derivatives"]
        super().__init__(
            account,
            key,
            priority,
            Budget(main.cap, float(main.decay_per_second)),
            credential,
        )

    @contextmanager
    def take(self, endpoint: Endpoint) -> Iterator[int]:
        weight = _FUTURES_HISTORY_WEIGHT if budget_of(endpoint) == "history" else 1
        with super().take(replace(endpoint, cost=endpoint.cost * weight)) as nonce:
            yield nonce


def next_read_number() -> int:
    """A number that is higher than every number given out before, in any process.

    Of two reads from Kraken, the newer has the higher number. A counter in PostgreSQL decides
    this, because a clock can step back.
    """
    return int(fetch("SELECT nextval('mirror_read_number')")[0][0])


def _step_back(state: KeyState, *, by: timedelta) -> None:
    """The clock has stepped back since the key's last call.

    The key's times follow, or the key would rest that long.
    """
    times = ("spent_at", "held_until", "wanted_until", "blocked_until")
    for name in times:
        if moment := getattr(state, name):
            setattr(state, name, moment - by)
    state.save(update_fields=times)
