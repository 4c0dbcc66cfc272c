"""Opening a Spot or Prime reply: classifying its errors, and removing what must not be stored."""

import re
from datetime import UTC, datetime
from typing import Any

from kraken_gateway import errors
from kraken_gateway.errors import KrakenError, OutcomeUnknown, RateLimited, Unreadable
from kraken_gateway.fields import Row, dumps, loads

# The longest matching prefix decides. Anything unlisted is OutcomeUnknown.
# That takes in EFunding, since Kraken documents no such error for a transfer.
_PREFIXES: dict[type[KrakenError], tuple[str, ...]] = {
    errors.KeyRejected: (
        "EAPI:Invalid key",
        "EAPI:Invalid signature",
        "EGeneral:Temporary lockout",
        "EAuth:Account temporary disabled",
        "EAuth:Account unconfirmed",
        "ETrade:User Locked",
    ),
    errors.PermissionDenied: (
        "EGeneral:Permission denied",
        "EAccount:Invalid permissions",
        "EEarnings:Permission denied",
    ),
    errors.InvalidNonce: ("EAPI:Invalid nonce",),
    RateLimited: (
        "EAPI:Rate limit exceeded",
        "EAuth:Rate limit exceeded",
        "EAuth:Too many requests",
        "EGeneral:Too many requests",
        "EService:Throttled",
        "EOrder:Rate limit exceeded",
        "EOrder:Domain rate limit exceeded",
    ),
    errors.NotExecuted: (
        "EService:Market in cancel_only mode",
        "EService:Market in post_only mode",
        "EEarnings:Busy",
        "EAPI:Invalid token",
        "ESession:Invalid session",
    ),
    errors.NoTradesToSettle: ("EOTC:Invalid arguments:no trades to settle",),
    errors.BatchAlreadyActive: ("EOTC:Conflict:client already has an active settlement batch",),
    errors.LegLocked: ("EOTC:Conflict:settlement batch leg is locked",),
    errors.Refused: (
        "EOTC:Invalid arguments",
        "EOTC:Conflict",
        "EGeneral:Invalid arguments",
        "ETrade:Invalid request",
        "EQuery:Unknown asset",
        "EOrder:Insufficient funds",
        "EOrder:Order minimum not met",
        "EOrder:Cost minimum not met",
        "EOrder:Tick size check failed",
        "EOrder:Invalid price",
        "EOrder:Orders limit exceeded",
        "EOrder:Insufficient margin",
        "EOrder:Margin allowance exceeded",
        "EOrder:Margin level too low",
        "EOrder:Cannot open position",
        "EOrder:Cannot open opposing position",
        "EOrder:Unknown order",
        "EOrder:Invalid order",
        "EEarnings:Below min",
        "EEarnings:Insufficient funds",
        "Unsupported field",
    ),
    # an order with that id is open
    OutcomeUnknown: ("EGeneral:Invalid arguments:cl_ord_id not unique",),
}
_LONGEST_FIRST = sorted(
    ((prefix.lower(), kind) for kind, prefixes in _PREFIXES.items() for prefix in prefixes),
    key=lambda entry: -len(entry[0]),
)
_MAX_CAUTIOUS_FIRST = (
    OutcomeUnknown,
    errors.KeyRejected,
    errors.Refused,
    RateLimited,
    errors.NotExecuted,
)
_SECRET_FIELDS = frozenset(
    {"api_key", "apiKey", "api_secret", "apiSecret", "key", "secret", "token"},
)
REDACTED = "[redacted]"


def classify(entry: str) -> KrakenError:
    text = ":".join(part.strip() for part in entry.lower().split(":"))
    kind = next(
        (kind for prefix, kind in _LONGEST_FIRST if text.startswith(prefix)),
        OutcomeUnknown,
    )
    error = kind(printable(entry))
    if isinstance(error, RateLimited) and (
        until := re.fullmatch(r"eservice:throttled:([0-9]{10})(\.[0-9]+)?", text)
    ):
        error.retry_at = datetime.fromtimestamp(int(until[1]) + bool(until[2]), UTC)
    return error


def printable(text: str) -> str:
    """Remote text made fit for a log line or a database column."""
    return "".join(character if character.isprintable() else " " for character in text[:500])


def open_envelope(body: bytes, *, partial: bool = False) -> Any:
    """The reply's result.

    With `partial`, a result counts even beside an error, as a batch of orders needs.
    """
    envelope = Row(loads(body), "reply")
    result = envelope.fields.get("result")
    entries = envelope.maybe(envelope.words, "error") or ()
    failures = [classify(entry) for entry in entries if not entry.lstrip().startswith("W")]
    if failures and not result:
        worst = next(
            error for kind in _MAX_CAUTIOUS_FIRST for error in failures if isinstance(error, kind)
        )
        worst.args = ("; ".join(map(str, failures)),)
        raise worst
    if failures and not partial:
        raise OutcomeUnknown(
            f"Kraken sent both a result and an error: {'; '.join(map(str, failures))}",
        )
    if result is None:
        raise envelope.refuse("result", "is missing")
    return result


def redact(body: bytes) -> bytes:
    """A reply less its keys, secrets and tokens.

    One that cannot be read cannot be cleaned, so it is dropped.
    """
    try:
        return dumps(_redacted(loads(body)))
    except (Unreadable, RecursionError):
        return b""


def _redacted(value: Any) -> Any:
    if isinstance(value, dict):
        return {
            name: REDACTED if name in _SECRET_FIELDS else _redacted(item)
            for name, item in value.items()
        }
    return [_redacted(item) for item in value] if isinstance(value, list) else value
