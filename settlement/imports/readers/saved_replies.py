"""Tells which of Kraken's replies or stream messages a JSON value is."""

from collections.abc import Callable, Sequence
from typing import Any

from kraken_gateway import replies
from kraken_gateway.replies import Unreadable
from settlement.imports.readers.documents import Kind

Parser = Callable[[Any], Sequence[object]]

_MESSAGE_FIELDS = {
    "type",
    "ts",
    "reqid",
    "seqNum",
    "seq",
    "session_id",
    "streams",
    "tag",
    "error",
    "data",
    "initial",
}
# A reply that maps ids to records is known by the fields of a record.
_MAPS: tuple[tuple[set[str], Kind, Parser], ...] = (
    ({"refid", "asset", "amount"}, "ledger", replies.parse_ledger),
    ({"ordertxid", "pair", "vol", "price"}, "spot_trades", replies.parse_trades),
    ({"altname", "base", "quote"}, "pairs", replies.parse_pairs),
    ({"altname", "decimals"}, "assets", replies.parse_assets),
    ({"balance", "hold_trade"}, "balances", replies.parse_balances),
)
_UNKNOWN = (
    "is not a Prime message or a reply of Ledgers, TradesHistory, Assets, AssetPairs,"
    " BalanceEx or a batch call"
)


def is_krakens(value: Any) -> bool:
    if not isinstance(value, dict):
        return False
    return (
        _is_message(value) or _is_envelope(value) or _recognise(value, enveloped=False) is not None
    )


def parse(value: Any) -> tuple[Kind | None, Sequence[object] | None]:
    """A value's kind and records.

    Records are None where it is of a sort that holds none, such as a hello.
    """
    if not isinstance(value, dict):
        raise Unreadable(_UNKNOWN)
    if _is_message(value):
        if value["type"].strip().lower() == "trade":
            return "prime_trades", replies.parse_prime_trades(value)
        return None, None
    enveloped = _is_envelope(value)
    result = _opened(value) if enveloped else value
    if found := _recognise(result, enveloped=enveloped):
        kind, parser = found
        return kind, parser(result) if parser else None
    raise Unreadable(_UNKNOWN)


def _is_message(value: dict[str, Any]) -> bool:
    """A row of the books may have a type too, but never only a message's fields."""
    if not isinstance(value.get("type"), str):
        return False
    return isinstance(value.get("data"), list) or value.keys() <= _MESSAGE_FIELDS


def _is_envelope(value: dict[str, Any]) -> bool:
    return isinstance(value.get("error"), list) or (
        bool(value) and value.keys() <= {"error", "result"}
    )


def _opened(envelope: dict[str, Any]) -> Any:
    entries = envelope.get("error") or []
    texts = [str(entry)[:200] for entry in (entries if isinstance(entries, list) else [entries])]
    if errors := [text for text in texts if not text.startswith("W")]:  # W marks a warning
        raise Unreadable(f"is an error reply from Kraken: {'; '.join(errors[:5])}")
    return envelope.get("result")


def _recognise(result: Any, *, enveloped: bool) -> tuple[Kind, Parser | None] | None:
    if not isinstance(result, dict):
        return None
    if "ledger" in result and _is_map(result["ledger"], result, enveloped):
        return "ledger", replies.parse_ledger
    if "trades" in result and _is_map(result["trades"], result, enveloped):
        return "spot_trades", replies.parse_trades
    if isinstance(result.get("batch"), dict):
        return "batches", lambda result: [replies.parse_batch(result["batch"])]
    if _is_batch(result):
        return "batches", lambda result: [replies.parse_batch(result)]
    listed = result.get("data")
    if isinstance(listed, list) and (
        _is_batch(listed[0]) if listed else enveloped or "pagination" in result
    ):
        return "batches", lambda result: [replies.parse_batch(batch) for batch in result["data"]]
    if isinstance(result.get("transfer"), dict):
        return "batches", None
    if enveloped and not result:
        return "balances", replies.parse_balances
    first = next(iter(result.values()), None)
    fields = first.keys() if isinstance(first, dict) else set()
    return next(((kind, parser) for signs, kind, parser in _MAPS if signs <= fields), None)


def _is_map(records: Any, result: dict[str, Any], enveloped: bool) -> bool:
    """Whether a value is one of Kraken's maps from ids to records.

    Kraken may write an empty map as an empty list. Empty books look the same, so an empty list
    counts only if something else shows that the reply is Kraken's.
    """
    return isinstance(records, dict) or (records == [] and (enveloped or "count" in result))


def _is_batch(value: Any) -> bool:
    return isinstance(value, dict) and "legs" in value and "attributes" in value
