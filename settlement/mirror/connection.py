"""The only way from the service to Kraken's REST API."""

from collections.abc import Iterator
from contextlib import contextmanager

from django.conf import settings
from django.utils import timezone

from accounts.errors import Conflict
from accounts.models import Account, Credential
from kraken_gateway.client import KrakenClient
from kraken_gateway.errors import KeyUnusable, KrakenError, Refused
from kraken_gateway.signing import ApiKey
from settlement.jobs.registry import Postpone
from settlement.mirror.identity import identify
from settlement.mirror.key_lease import BACKGROUND, KeyLease, Priority
from settlement.mirror.key_pauses import postpone_if_paused, refuse_stopped_key


class Kraken(KrakenClient):
    """A client that leases an account's key for each call.

    With no account, it makes public calls only.
    """

    def __init__(
        self,
        account: Account | None,
        priority: Priority = BACKGROUND,
        purpose: str = Credential.Purpose.REST,
    ) -> None:
        credential = require_credential(account, purpose) if account else None
        key = credential.key() if credential else ApiKey("", "")
        self.key_lease = KeyLease(account, key, priority, credential=credential)
        super().__init__(settings.KRAKEN_REST_URL, key, self.key_lease)


@contextmanager
def asking_kraken() -> Iterator[None]:
    """Wraps calls that change nothing and that are made while a person waits.

    Whatever stops such a call becomes a refusal that can be shown to the person.
    """
    try:
        yield
    except Refused as error:
        raise Conflict(
            "kraken_refused",
            f"Kraken refused, and nothing was done: {error}",
        ) from error
    except (KrakenError, Postpone) as error:
        message = f"Kraken could not be asked, and nothing was done. Try again. ({error})"
        raise Conflict("kraken_unavailable", message) from error


def require_credential(account: Account, purpose: str) -> Credential:
    """The gate that every private call passes.

    It gives out a key only once the key is accepted as this account's.
    """
    credential = _usable_credential(account, purpose)
    if credential.accepted:
        return credential
    if purpose != Credential.Purpose.REST:
        require_credential(account, Credential.Purpose.REST)
    identify(credential)
    credential = _usable_credential(account, purpose)
    if credential.accepted:
        return credential
    if credential.problem:
        raise KeyUnusable(credential.problem)
    raise Postpone(timezone.now(), "The key has just been replaced.")


def _usable_credential(account: Account, purpose: str) -> Credential:
    postpone_if_paused(account)
    credential = account.credentials.filter(purpose=purpose).first()
    if credential is None:
        raise Conflict("no_key", f"{account.name} has no {purpose} key.")
    refuse_stopped_key(credential)
    return credential
