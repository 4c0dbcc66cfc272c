"""The way from the service to Kraken Futures."""

from django.conf import settings

from accounts.models import Account, Credential
from kraken_gateway.futures.client import FuturesClient
from settlement.mirror.connection import require_credential
from settlement.mirror.key_lease import BACKGROUND, FuturesLease, Priority


class Futures(FuturesClient):
    def __init__(self, account: Account, priority: Priority = BACKGROUND) -> None:
        credential = require_credential(account, Credential.Purpose.FUTURES)
        key = credential.key()
        self.key_lease = FuturesLease(account, key, priority, credential)
        super().__init__(settings.KRAKEN_FUTURES_URL, key, self.key_lease)


def has_futures_key(account: Account) -> bool:
    return account.credentials.filter(purpose=Credential.Purpose.FUTURES).exists()
