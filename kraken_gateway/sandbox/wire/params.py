"""Reading a request's fields, and writing JSON with no float on the way."""

import json
from collections.abc import Collection
from datetime import datetime
from decimal import Decimal
from typing import Any
from urllib.parse import parse_qsl

import msgspec

from kraken_gateway.sandbox.model.basics import Json, Refusal, exact, moment
from kraken_gateway.sandbox.model.markets import ASSET_BY_ANY_NAME, Asset

_ENCODER = msgspec.json.Encoder(decimal_format="number")


def encode(value: object) -> str:
    """A Decimal becomes a JSON number."""
    return _ENCODER.encode(value).decode()


def decode_object(body: str | bytes) -> Json | None:
    try:
        value = json.loads(body, parse_float=Decimal)
    except (ValueError, RecursionError):
        return None
    return value if isinstance(value, dict) else None


def decode_form(body: str) -> Json:
    """A repeated key gives a list."""
    values: dict[str, list[str]] = {}
    for name, value in parse_qsl(body):
        values.setdefault(name, []).append(value)
    return {name: items[0] if len(items) == 1 else items for name, items in values.items()}


class Params:
    """A getter with no default requires its field.

    `error` is the refusal, with {} for the field's name.
    """

    def __init__(self, values: Json, error: str = "EGeneral:Invalid arguments:{}") -> None:
        self.values = {name: value for name, value in values.items() if value is not None}
        self.error = error

    def __contains__(self, name: str) -> bool:
        return name in self.values

    def invalid(self, name: str) -> Refusal:
        return Refusal(self.error.format(name))

    def allow_only(self, names: Collection[str], error: str | None = None) -> None:
        for name in self.values:
            if name not in names:
                raise Refusal((error or self.error).format(name))

    def text(self, name: str, default: str | None = None) -> str:
        value = self.values.get(name, default)
        if not isinstance(value, str) or (value == "" and default is None):
            raise self.invalid(name)
        return value

    def choice(self, name: str, options: Collection[str], default: str | None = None) -> str:
        value = self.text(name, default)
        if value not in options:
            raise self.invalid(name)
        return value

    def number(self, name: str, default: int | None = None) -> Decimal:
        try:
            return exact(self.values.get(name, "" if default is None else default))
        except ValueError:
            raise self.invalid(name) from None

    def positive(self, name: str) -> Decimal:
        if (value := self.number(name)) <= 0:
            raise self.invalid(name)
        return value

    def integer(self, name: str, default: int | None = None, minimum: int = 0) -> int:
        value = self.number(name, default)
        if value != int(value) or value < minimum:
            raise self.invalid(name)
        return int(value)

    def flag(self, name: str, default: bool = False) -> bool:
        value = str(self.values.get(name, default)).lower()
        if value not in ("true", "false", "1", "0"):
            raise self.invalid(name)
        return value in ("true", "1")

    def time(self, name: str) -> Decimal:
        try:
            return moment(datetime.fromisoformat(self.text(name)))
        except (ValueError, TypeError):  # TypeError: no time zone
            raise self.invalid(name) from None

    def items(self, name: str) -> list[Any]:
        """An array, or a comma list."""
        value = self.values.get(name, [])
        return (
            value if isinstance(value, list) else [item.strip() for item in str(value).split(",")]
        )

    def texts(self, name: str) -> list[str]:
        return [str(item) for item in self.items(name)]

    def child(self, name: str) -> "Params":
        value = self.values.get(name, {})
        if not isinstance(value, dict):
            raise self.invalid(name)
        return Params(value, self.error)

    def children(self, name: str) -> list["Params"]:
        items = self.items(name)
        if not all(isinstance(item, dict) for item in items):
            raise self.invalid(name)
        return [Params(item, self.error) for item in items]

    def asset(self, name: str) -> Asset:
        if (asset := ASSET_BY_ANY_NAME.get(self.text(name))) is None:
            raise Refusal("EQuery:Unknown asset")
        return asset
