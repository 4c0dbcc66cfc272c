"""The only way from the service to Kraken's REST API."""

from collections.abc import Iterator
from contextlib import contextmanager

from django.conf import settings

from accounts.errors import Conflict
from accounts.models import Account, Credential
from kraken_gateway.client import KrakenClient
from kraken_gateway.errors import KrakenError
from kraken_gateway.signing import ApiKey
from settlement.jobs.registry import Postpone
from settlement.mirror.pausing import postpone_if_paused
from settlement.mirror.turns import ATTENDED, BACKGROUND, KeyTurns, Priority


class Kraken(KrakenClient):
    """A client that takes its turn on an account's key. With no account, it makes public calls only."""

    def __init__(
        self, account: Account | None, priority: Priority = BACKGROUND, purpose: str = Credential.Purpose.REST
    ) -> None:
        key = require_key(account, purpose) if account else ApiKey("", "")
        self.key_turns = KeyTurns(account, key, priority)
        super().__init__(settings.KRAKEN_REST_URL, key, self.key_turns)


@contextmanager
def asking(account: Account) -> Iterator[Kraken]:
    """For reads made while a person waits: whatever stops them becomes a refusal that the doors can show."""
    try:
        yield Kraken(account, ATTENDED)
    except KrakenError as error:
        raise Conflict("kraken_error", f"Kraken could not be read: {error}") from error
    except Postpone as busy:
        raise Conflict("kraken_busy", f"Kraken cannot be asked just now. {busy}") from busy


def require_key(account: Account, purpose: str) -> ApiKey:
    postpone_if_paused(account)
    key = account.key(purpose)
    if key is None:
        raise Conflict("no_key", f"{account.name} has no {purpose} key.")
    return key
