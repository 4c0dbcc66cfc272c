"""Testing an account's keys, their permissions and our clock."""

from collections.abc import Callable, Iterator
from datetime import timedelta
from functools import partial

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.utils import timezone

from accounts.models import Account, Credential
from kraken_gateway.endpoints import ENDPOINTS
from kraken_gateway.errors import KrakenError
from kraken_gateway.prime_stream import PrimeStream
from kraken_gateway.records import KeyInfo
from settlement.checkup.verdicts import Status, Verdict
from settlement.jobs.registry import Postpone
from settlement.mirror.connection import Kraken
from settlement.mirror.turns import ATTENDED

MOST_SKEW_SECONDS = 5
STREAM_WITHIN_SECONDS = 10
_READS = ("BalanceEx", "Ledgers", "TradesHistory", "GetPrimeSettlementBatch")
_WRITES = ("CreatePrimeSettlementBatch", "SettlePrimeSettlementBatchAsset")


def check_connection(account: Account) -> Iterator[Verdict]:
    tests: dict[str, Callable[[], Iterator[Verdict]]] = {
        "rest_key": partial(_rest_key, account),
        "prime_access": partial(_prime_access, account),
        "clock": _clock,
        "stream_key": partial(_stream_key, account),
    }
    for name, test in tests.items():
        account.refresh_from_db()
        if account.paused_reason:
            yield Verdict("paused", "failed", f"The account is paused. {account.paused_reason}")
            return
        try:
            yield from test()
        except (KrakenError, ImproperlyConfigured) as error:
            yield Verdict(name, "failed", f"The {name.replace('_', ' ')} test failed: {error}")
        except Postpone as busy:
            yield Verdict(name, "untested", f"The {name.replace('_', ' ')} was not tested. {busy}")


def _rest_key(account: Account) -> Iterator[Verdict]:
    with Kraken(account, ATTENDED) as kraken:
        info = kraken.key_info().value
    yield Verdict("rest_key", "ok", "Kraken accepts the REST key.")
    yield _permissions(account, info)
    if "export-data" not in info.permissions:
        yield Verdict("export", "warning", "The key lacks export-data, so a long history is backfilled page by page.")
    if "withdraw-funds" in info.permissions:
        yield Verdict("withdraw", "warning", "The REST key may withdraw funds. It has no need to: remove that.")
    if info.has_nonce_window:
        message = "The key has a nonce window, so Kraken could take a stalled payment that we gave up. Set it to 0."
        yield Verdict("nonce_window", "failed" if account.mode == Account.Mode.LIVE else "warning", message)
    if info.valid_until and info.valid_until < timezone.now() + timedelta(days=30):
        yield Verdict("expiry", "warning", f"The key expires on {info.valid_until:%Y-%m-%d}.")
    if info.query_from:
        yield Verdict("history_start", "warning", f"The key sees no history before {info.query_from:%Y-%m-%d}.")
    if info.query_to:
        yield Verdict("history_end", "failed", f"The key sees nothing after {info.query_to:%Y-%m-%d}. Lift that.")


def _permissions(account: Account, info: KeyInfo) -> Verdict:
    def lacking(calls: tuple[str, ...]) -> list[str]:
        return sorted({needed for call in calls for needed in ENDPOINTS[call].permissions} - info.permissions)

    live = account.mode == Account.Mode.LIVE
    if missing := lacking(_READS + _WRITES if live else _READS):
        return Verdict("permissions", "failed", f"The key lacks {', '.join(missing)}.")
    if not live:
        return Verdict("permissions", "ok", "The key has the permissions to observe.")
    return Verdict("permissions", "ok", "The key has the permissions to settle. No read can test Prime Ops.")


def _prime_access(account: Account) -> Iterator[Verdict]:
    with Kraken(account, ATTENDED) as kraken:
        kraken.list_batches(limit=1)
    yield Verdict("prime_access", "ok", "The key can list Prime settlement batches.")


def _clock() -> Iterator[Verdict]:
    with Kraken(None, ATTENDED) as kraken:
        theirs = kraken.server_time().value
    earliest, latest = kraken.key_turns.began_at - timedelta(seconds=1), timezone.now()  # Kraken gives whole seconds
    skew = max(earliest - theirs, theirs - latest, timedelta()).total_seconds()
    status: Status = "ok" if skew <= MOST_SKEW_SECONDS else "failed"
    advice = "" if status == "ok" else " Synchronise this host's clock."
    yield Verdict("clock", status, f"Our clock is within {skew + 1:.0f} s of Kraken's.{advice}")


def _stream_key(account: Account) -> Iterator[Verdict]:
    key = account.key(Credential.Purpose.PRIME_WS)
    if key is None:
        yield Verdict("stream_key", "failed", "There is no Prime stream key, so no leg can be proven from its trades.")
        return
    with PrimeStream(settings.KRAKEN_PRIME_WS_URL, key) as stream:
        stream.ping()
        answered = stream.receive(STREAM_WITHIN_SECONDS) is not None
    if answered:
        yield Verdict("stream_key", "ok", "Kraken accepts the Prime stream key.")
    else:
        yield Verdict("stream_key", "failed", "The Prime stream opened, but did not answer.")
