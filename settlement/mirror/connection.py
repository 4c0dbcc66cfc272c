"""The only way from the service to Kraken's REST API."""

from collections.abc import Iterator
from contextlib import contextmanager

from django.conf import settings

from accounts.errors import Conflict
from accounts.models import Account, Credential
from kraken_gateway.client import KrakenClient
from kraken_gateway.errors import KrakenError, Refused
from kraken_gateway.signing import ApiKey
from settlement.jobs.registry import Postpone
from settlement.mirror.pausing import postpone_if_paused
from settlement.mirror.turns import BACKGROUND, KeyTurns, Priority


class Kraken(KrakenClient):
    """A client that takes its turn on an account's key. With no account, it makes public calls only."""

    def __init__(
        self, account: Account | None, priority: Priority = BACKGROUND, purpose: str = Credential.Purpose.REST
    ) -> None:
        key = require_key(account, purpose) if account else ApiKey("", "")
        self.key_turns = KeyTurns(account, key, priority)
        super().__init__(settings.KRAKEN_REST_URL, key, self.key_turns)


@contextmanager
def asking_kraken() -> Iterator[None]:
    """For calls that change nothing, made while a person waits: whatever stops them becomes a refusal to show."""
    try:
        yield
    except Refused as error:
        raise Conflict("kraken_refused", f"Kraken refused, and nothing was done: {error}") from error
    except (KrakenError, Postpone) as error:
        message = f"Kraken could not be asked, and nothing was done. Try again. ({error})"
        raise Conflict("kraken_unavailable", message) from error


def require_key(account: Account, purpose: str) -> ApiKey:
    postpone_if_paused(account)
    key = account.key(purpose)
    if key is None:
        raise Conflict("no_key", f"{account.name} has no {purpose} key.")
    return key
