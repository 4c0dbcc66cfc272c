"""The way from the service to Kraken Futures."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from math import ceil

from django.conf import settings

from accounts.models import Account, Credential
from kraken_gateway.endpoints import Endpoint
from kraken_gateway.errors import KeyRejected, PermissionDenied
from kraken_gateway.futures.client import BUDGETS, FuturesClient, budget_of
from settlement.mirror.connection import require_key
from settlement.mirror.turns import BACKGROUND, Budget, KeyTurns, Priority

_MAIN, _HISTORY = BUDGETS["derivatives"], BUDGETS["history"]
# A key has one counter here and two at Kraken. At this weight, keeping to the first keeps to the slower second too.
_HISTORY_WEIGHT = ceil(_MAIN.decay_per_second / _HISTORY.decay_per_second)


class _FuturesTurns(KeyTurns):
    @contextmanager
    def take(self, endpoint: Endpoint) -> Iterator[int]:
        weight = _HISTORY_WEIGHT if budget_of(endpoint) == "history" else 1
        with super().take(replace(endpoint, cost=endpoint.cost * weight)) as nonce:
            try:
                yield nonce
            except KeyRejected as error:
                # Futures says this of a read-only key too, and it must not pause the account's settlement.
                raise PermissionDenied(f"the Futures key was refused ({error})", body=error.body) from error


class Futures(FuturesClient):
    def __init__(self, account: Account, priority: Priority = BACKGROUND) -> None:
        key = require_key(account, Credential.Purpose.FUTURES)
        self.key_turns = _FuturesTurns(account, key, priority, Budget(_MAIN.cap, float(_MAIN.decay_per_second)))
        super().__init__(settings.KRAKEN_FUTURES_URL, key, self.key_turns)


def has_futures_key(account: Account) -> bool:
    return account.credentials.filter(purpose=Credential.Purpose.FUTURES).exists()
