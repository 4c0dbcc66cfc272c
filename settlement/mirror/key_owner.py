"""Asking Kraken whose key this is.

Nothing that Kraken answers is stored here: identity.py judges it.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import TypeVar

from django.conf import settings
from django.db.models import Max, QuerySet
from django.utils import timezone

from accounts.models import Account, Credential, KnownKey, plain_kraken_id
from kraken_gateway.client import KrakenClient
from kraken_gateway.errors import KeyRejected, KeyUnusable, NotExecuted, OutcomeUnknown, Refused
from kraken_gateway.futures.client import FuturesClient
from kraken_gateway.prime_stream import PrimeStream
from kraken_gateway.records import MAIN_WALLET
from kraken_gateway.signing import ApiKey, fingerprint
from settlement.mirror.key_lease import ATTENDED, FuturesLease, KeyLease
from settlement.mirror.models import LedgerEntry

T = TypeVar("T")
Purpose = Credential.Purpose
BATCHES_COMPARED = 5
_SECOND = timedelta(seconds=1)


@dataclass(frozen=True)
class Answer:
    kraken_id: str = ""  # of the key's account, where Kraken gives it
    # whether other evidence ties the key to this account; None when there is none
    belongs: bool | None = None
    shows: Account | None = None  # another account here, whose records the key reads
    rejection: str = ""  # Kraken's error, if it does not accept the key at all


class Inquiry:
    """About one account's keys, stored or not.

    Raises KrakenError or Postpone when Kraken cannot be asked.
    """

    def __init__(
        self,
        account: Account,
        rest_key: ApiKey,
        stored: Iterable[Credential] = (),
    ) -> None:
        """A key in `stored` is stopped once Kraken rejects it, so workers do not each try it."""
        self.account, self.rest_key = account, rest_key
        self.stored = {credential.purpose: credential for credential in stored}

    def ask(self, purpose: str, key: ApiKey) -> Answer:
        try:
            if purpose == Purpose.PRIME_WS:
                return self._stream_key(key)
            return (
                self._futures_key(key)
                if purpose == Purpose.FUTURES
                else self._spot_key(purpose, key)
            )
        except KeyRejected as error:
            return Answer(rejection=str(error))

    def _spot_key(self, purpose: str, key: ApiKey) -> Answer:
        kraken, account = self._client(purpose, key), self.account
        kraken_id = plain_kraken_id(_unless_refused(lambda: kraken.own_account_id().value) or "")
        if kraken_id and account.kraken_id:
            return Answer(kraken_id)
        known = KnownKey.objects.filter(account=account.pk, purpose=purpose)
        if known.filter(fingerprint=fingerprint(key.key)).exists():
            return Answer(kraken_id)
        belongs = _reads_records(kraken, account, must=purpose == Purpose.REST)
        if belongs is not None:
            return Answer(kraken_id, belongs)
        others = Account.objects.exclude(pk=account.pk)
        return Answer(
            kraken_id,
            shows=_shown_by(kraken, others.filter(kraken_id="") if kraken_id else others),
        )

    def _futures_key(self, key: ApiKey) -> Answer:
        futures = FuturesClient(
            settings.KRAKEN_FUTURES_URL,
            key,
            FuturesLease(self.account, key, ATTENDED),
        )
        try:
            return Answer(plain_kraken_id(futures.own_account_id().value))
        except Refused:
            # tells a bad key from a check that Kraken does not offer
            _unless_refused(futures.balances)
            return Answer()

    def _stream_key(self, key: ApiKey) -> Answer:
        listed = self._listed_stream_keys()
        if not listed or "" in listed:
            return Answer()
        if fingerprint(key.key) in listed:
            return Answer(belongs=True)
        # tells a mistyped key from another account's
        with PrimeStream(settings.KRAKEN_PRIME_WS_URL, key):
            return Answer(belongs=False)

    def _listed_stream_keys(self) -> set[str] | None:
        kraken = self._client(Purpose.REST, self.rest_key)

        def listing() -> set[str]:
            users = kraken.list_api_users().value
            return {
                key.fingerprint
                for user in users
                for key in kraken.list_api_user_keys(user.user_id).value
            }

        try:
            return _unless_refused(listing)
        except KeyRejected as error:  # which says nothing of the stream key
            raise NotExecuted(f"Kraken rejected the REST key: {error}") from error

    def _client(self, purpose: str, key: ApiKey) -> KrakenClient:
        lease = KeyLease(self.account, key, ATTENDED, credential=self.stored.get(purpose))
        return KrakenClient(settings.KRAKEN_REST_URL, key, lease)


def _reads_records(kraken: KrakenClient, account: Account, *, must: bool) -> bool | None:
    """Whether the key reads the account's latest records.

    With `must`, being refused them counts as no.
    """
    entries = _entries_from_kraken().filter(account=account.pk, wallet=MAIN_WALLET)
    latest_entry = entries.order_by("-time").values_list("time", flat=True).first()
    batches = Account.objects.filter(pk=account.pk, batches__read_at__isnull=False)
    latest_batch = batches.aggregate(at=Max("batches__created_at"))["at"]
    seen: list[bool | None] = []
    if latest_entry:
        ids = _entry_ids(kraken, latest_entry + _SECOND)
        seen.append(None if ids is None else entries.filter(entry_id__in=ids).exists())
    if latest_batch and True not in seen:
        ids = _batch_ids(kraken, latest_batch + _SECOND)
        seen.append(None if ids is None else _having_batches(batches, ids).exists())
    if True in seen:
        return True
    return False if False in seen or (must and seen) else None


def _shown_by(kraken: KrakenClient, others: QuerySet[Account]) -> Account | None:
    """The account among these that already holds the newest records that the key reads."""
    entries = _entries_from_kraken().filter(account__in=others)
    if entries.exists():
        ids = _entry_ids(kraken, timezone.now() + _SECOND) or []
        if shared := entries.filter(entry_id__in=ids).first():
            return others.get(pk=shared.account_id)
    if others.filter(batches__read_at__isnull=False).exists():
        return _having_batches(others, _batch_ids(kraken, None) or []).first()
    return None


def _entries_from_kraken() -> QuerySet[LedgerEntry]:
    """The ledger entries that Kraken itself has sent.

    An upload proves nothing, since whoever stores a key could have uploaded that key's ledger
    first.
    """
    return LedgerEntry.objects.filter(from_file=False)


def _having_batches(accounts: QuerySet[Account], ids: list[str]) -> QuerySet[Account]:
    return accounts.filter(batches__kraken_id__in=ids, batches__read_at__isnull=False)


def _entry_ids(kraken: KrakenClient, until: datetime) -> list[str] | None:
    page = _unless_refused(lambda: kraken.ledgers(start=None, end=until).value)
    return None if page is None else [entry.entry_id for entry in page.rows]


def _batch_ids(kraken: KrakenClient, until: datetime | None) -> list[str] | None:
    page = _unless_refused(lambda: kraken.list_batches(until=until, limit=BATCHES_COMPARED).value)
    return None if page is None else [batch.batch_id for batch in page.rows]


def _unless_refused(call: Callable[[], T]) -> T | None:
    """None where Kraken accepts the key but will not answer this call."""
    try:
        return call()
    except (KeyRejected, KeyUnusable):
        raise
    except Refused:
        return None
    except OutcomeUnknown as error:
        if b"EGeneral:Unknown method" in error.body:
            return None
        raise
