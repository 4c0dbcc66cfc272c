"""Testing an account's keys, their permissions and our clock."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import timedelta
from functools import partial

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.utils import timezone

from accounts.models import Account, Credential
from kraken_gateway.endpoints import ENDPOINTS
from kraken_gateway.errors import KeyUnusable, KrakenError, PermissionDenied
from kraken_gateway.prime_stream import PrimeStream
from kraken_gateway.records import KeyInfo
from settlement.account_check.results import CheckResult, Status
from settlement.jobs.registry import Postpone
from settlement.mirror.connection import Kraken, require_credential
from settlement.mirror.identity import identify
from settlement.mirror.key_lease import ATTENDED

MAX_SKEW_SECONDS = 5
STREAM_WITHIN_SECONDS = 10
TRADES_ASKED_FOR = timedelta(days=1)
_READS = ("BalanceEx", "Ledgers", "TradesHistory", "GetPrimeSettlementBatch")
_WRITES = ("CreatePrimeSettlementBatch", "SettlePrimeSettlementBatchAsset")


def check_connection(account: Account) -> Iterator[CheckResult]:
    held = set(account.credentials.values_list("purpose", flat=True))
    purposes = [purpose for purpose in Credential.Purpose.values if purpose in held]
    tests: dict[str, Callable[[], Iterator[CheckResult]]] = {
        "rest_key": partial(_rest_key, account),
        "prime_access": partial(_prime_access, account),
        "prime_ops": partial(_prime_ops, account),
        **{f"{purpose}_identity": partial(_identity, account, purpose) for purpose in purposes},
        **(
            {"transfer_key": partial(_transfer_key, account)}
            if Credential.Purpose.TRANSFER in held
            else {}
        ),
        "clock": _clock,
        "stream_key": partial(_stream_key, account),
    }
    for name, test in tests.items():
        account.refresh_from_db()
        words = name.replace("_", " ").replace("prime ws", "stream key")
        if account.paused_reason:
            yield CheckResult(
                name,
                "untested",
                f"The {words} test was not run, because the account is paused.",
            )
            continue
        try:
            yield from test()
        except (KrakenError, ImproperlyConfigured) as error:
            yield CheckResult(name, "failed", f"The {words} test failed: {error}")
        except Postpone as busy:
            yield CheckResult(name, "untested", f"The {words} test was not run. {busy}")
    account.refresh_from_db()
    if account.paused_reason:
        yield CheckResult("paused", "failed", f"The account is paused. {account.paused_reason}")


def _rest_key(account: Account) -> Iterator[CheckResult]:
    with Kraken(account, ATTENDED) as kraken:
        info = kraken.key_info().value
    yield CheckResult("rest_key", "ok", "Kraken accepts the REST key.")
    yield _permissions(account, info)
    if "export-data" not in info.permissions:
        yield CheckResult(
            "export",
            "warning",
            "The key lacks export-data, so a long history is backfilled page by page.",
        )
    if "withdraw-funds" in info.permissions:
        yield CheckResult(
            "withdraw",
            "warning",
            "The REST key may withdraw funds. It has no need to: remove that.",
        )
    if info.has_nonce_window:
        yield _nonce_window(account, "nonce_window", "The key", "payment")
    if info.valid_until and info.valid_until < timezone.now() + timedelta(days=30):
        yield CheckResult("expiry", "warning", f"The key expires on {info.valid_until:%Y-%m-%d}.")
    if info.query_from:
        yield CheckResult(
            "history_start",
            "warning",
            f"The key sees no history before {info.query_from:%Y-%m-%d}.",
        )
    if info.query_to:
        yield CheckResult(
            "history_end",
            "failed",
            f"The key sees nothing after {info.query_to:%Y-%m-%d}. Lift that.",
        )


def _transfer_key(account: Account) -> Iterator[CheckResult]:
    # The test of the key's identity reports a key that cannot be used.
    with suppress(KeyUnusable), Kraken(account, ATTENDED, Credential.Purpose.TRANSFER) as kraken:
        if kraken.key_info().value.has_nonce_window:
            yield _nonce_window(account, "transfer_nonce_window", "The transfer key", "transfer")


def _nonce_window(account: Account, name: str, key: str, write: str) -> CheckResult:
    message = (
        f"{key} has a nonce window, so Kraken could take a stalled {write} that we gave up."
        " Set it to 0."
    )
    return CheckResult(name, "failed" if account.mode == Account.Mode.LIVE else "warning", message)


def _permissions(account: Account, info: KeyInfo) -> CheckResult:
    def lacking(calls: tuple[str, ...]) -> list[str]:
        return sorted(
            {needed for call in calls for needed in ENDPOINTS[call].permissions} - info.permissions,
        )

    live = account.mode == Account.Mode.LIVE
    if missing := lacking(_READS + _WRITES if live else _READS):
        return CheckResult("permissions", "failed", f"The key lacks {', '.join(missing)}.")
    if missing := lacking(_WRITES):
        return CheckResult(
            "permissions",
            "warning",
            f"The key can observe. To settle, it needs {', '.join(missing)}.",
        )
    return CheckResult("permissions", "ok", "The key has the permissions to settle.")


def _prime_access(account: Account) -> Iterator[CheckResult]:
    with Kraken(account, ATTENDED) as kraken:
        kraken.list_batches(limit=1)
    yield CheckResult("prime_access", "ok", "The key can list Prime settlement batches.")


def _prime_ops(account: Account) -> Iterator[CheckResult]:
    """Test for the Prime Ops permission, which creating a batch and paying a leg need.

    Listing the API users is the only read that needs the same permission.
    """
    try:
        Kraken(account, ATTENDED).list_api_users()
    except PermissionDenied as error:
        status: Status = "failed" if account.mode == Account.Mode.LIVE else "warning"
        yield CheckResult(
            "prime_ops",
            status,
            f"The key lacks Prime Ops, so it cannot create or pay a batch ({error}).",
        )
    else:
        yield CheckResult(
            "prime_ops",
            "ok",
            "The key has Prime Ops, which creating and paying a batch need.",
        )


def _clock() -> Iterator[CheckResult]:
    with Kraken(None, ATTENDED) as kraken:
        theirs = kraken.server_time().value
    # Kraken gives whole seconds
    earliest, latest = kraken.key_lease.began_at - timedelta(seconds=1), timezone.now()
    skew = max(earliest - theirs, theirs - latest, timedelta()).total_seconds()
    status: Status = "ok" if skew <= MAX_SKEW_SECONDS else "failed"
    advice = "" if status == "ok" else " Synchronise this host's clock."
    yield CheckResult("clock", status, f"Our clock is within {skew + 1:.0f} s of Kraken's.{advice}")


def _identity(account: Account, purpose: str) -> Iterator[CheckResult]:
    """Asks Kraken again, even about a key that was verified when it was stored."""
    name, credential = f"{purpose}_identity", account.credentials.get(purpose=purpose)
    with suppress(KeyUnusable):  # the key's problem tells why
        identify(credential)
    credential.refresh_from_db()
    if credential.problem:
        yield CheckResult(name, "failed", credential.problem)
    elif credential.identity == Credential.Identity.VERIFIED:
        yield CheckResult(name, "ok", f"Kraken shows that the {purpose} key is this account's.")
    elif credential.identity == Credential.Identity.COMPARED:
        silence = (
            "list this account's stream keys"
            if purpose == Credential.Purpose.PRIME_WS
            else "name its account"
        )
        message = (
            f"The {purpose} key could not be verified, because Kraken does not {silence}. "
            "It was only compared with the keys of the other accounts here."
            " Check at Kraken that it is the right key."
        )
        yield CheckResult(name, "warning", message)
    else:
        yield CheckResult(name, "untested", f"Kraken has not said yet whose the {purpose} key is.")


def _stream_key(account: Account) -> Iterator[CheckResult]:
    if not account.credentials.filter(purpose=Credential.Purpose.PRIME_WS).exists():
        yield CheckResult(
            "stream_key",
            "failed",
            "There is no Prime stream key, so no leg can be proven from its trades.",
        )
        return
    key = require_credential(account, Credential.Purpose.PRIME_WS).key()
    with PrimeStream(settings.KRAKEN_PRIME_WS_URL, key) as stream:
        stream.ping()
        if stream.receive(STREAM_WITHIN_SECONDS) is None:
            yield CheckResult(
                "stream_key",
                "failed",
                "The Prime stream opened, but did not answer.",
            )
            return
        yield CheckResult("stream_key", "ok", "Kraken accepts the Prime stream key.")
        yield _trade_stream(stream)


def _trade_stream(stream: PrimeStream) -> CheckResult:
    try:
        stream.subscribe_trades(timezone.now() - TRADES_ASKED_FOR)
        message = stream.receive(STREAM_WITHIN_SECONDS)
    except KrakenError as error:
        return CheckResult(
            "trade_stream",
            "failed",
            f"The subscription to trades failed, so no leg can be proven. {error}",
        )
    if message and message.stream == "Trade":
        return CheckResult("trade_stream", "ok", "Kraken accepts the subscription to trades.")
    return CheckResult(
        "trade_stream",
        "untested",
        "Kraken neither answered nor refused the subscription to trades.",
    )
