"""Orders from JSON or from a form, and back to JSON."""

from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

import msgspec

from accounts.errors import BadInput
from kraken_gateway.futures import batch
from kraken_gateway.orders.order import Order
from settlement.db import plain


def parse_orders(rows: Sequence[Mapping[str, Any]]) -> list[Order]:
    """Any value may be text, and an empty one counts as left out."""
    return [_parse(row, Order, f"order {position}") for position, row in enumerate(rows, 1)]


def parse_futures_steps(rows: Sequence[Mapping[str, Any]]) -> list[batch.Instruction]:
    """Each has an `action`: send, edit or cancel.

    A send's tag is its position unless one is given.
    """
    steps = []
    for position, row in enumerate(rows, 1):
        tag = {"tag": str(position)} if row.get("action") == "send" and not row.get("tag") else {}
        steps.append(_parse({**row, **tag}, batch.Instruction, f"instruction {position}"))
    return steps


def as_json(value: msgspec.Struct) -> dict[str, Any]:
    return _written(msgspec.to_builtins(value, builtin_types=(Decimal,)))


def invalid(problems: Sequence[str]) -> BadInput:
    return BadInput(
        "invalid_orders",
        f"The orders are not valid: {'; '.join(problems)}.",
        problems=list(problems),
    )


def _parse(row: Mapping[str, Any], kind: Any, label: str) -> Any:
    try:
        return msgspec.convert(_given(row, label), kind, strict=False)
    except msgspec.ValidationError as error:
        raise invalid([f"{label}: {error}"]) from None


def _given(row: Mapping[str, Any], label: str) -> dict[str, Any]:
    if floats := [name for name, value in row.items() if isinstance(value, float)]:
        raise invalid(
            [
                f"{label}: {name} must be text or a Decimal, since a float is not exact"
                for name in floats
            ],
        )
    values = {
        name: _given(value, label) if isinstance(value, Mapping) else value
        for name, value in row.items()
    }
    return {name: value for name, value in values.items() if value not in (None, "", {})}


def _written(fields: dict[str, Any]) -> dict[str, Any]:
    return {
        name: plain(value)
        if isinstance(value, Decimal)
        else _written(value)
        if isinstance(value, dict)
        else value
        for name, value in fields.items()
        if value is not None
    }
