"""Exact JSON in and out, and checked access to the fields of a decoded record."""

import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from decimal import ROUND_DOWN, Context, Decimal, InvalidOperation
from typing import Any, TypeVar

import msgspec

from kraken_gateway.errors import Unreadable
from kraken_gateway.records import Extra

T = TypeVar("T")
WIDE = Context(prec=120)  # holds any sum or product of the numbers that pass `Row.number`
ZERO = Decimal(0)
_FINEST = Decimal("1e-18")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_FIRST_YEAR, _LAST_YEAR = 2000, 2199
_MAX_DEPTH = 32
_is_plain_number = re.compile(r"-?[0-9]{1,20}(?:\.[0-9]{1,18})?").fullmatch
_is_number = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]{1,6})?").fullmatch
_decoder = msgspec.json.Decoder(float_hook=Decimal)
_encoder = msgspec.json.Encoder(decimal_format="number")


def loads(data: bytes) -> Any:
    """Decode JSON with every fraction as a Decimal."""
    try:
        return _decoder.decode(data.removeprefix(b"\xef\xbb\xbf"))
    except (msgspec.DecodeError, ValueError) as error:
        raise Unreadable(f"not JSON: {error}") from None
    except (InvalidOperation, RecursionError):
        raise Unreadable("the JSON is nested too deeply or holds a number out of range") from None


def dumps(value: Any) -> bytes:
    """Encode JSON with each Decimal as a number, digit for digit."""
    return _encoder.encode(value)


def plain(number: Decimal) -> str:
    """A number as text, never in E notation."""
    return format(number, "f")


def present(**fields: Any) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}


def epoch(time: datetime, unit: timedelta = timedelta(seconds=1), *, round_up: bool = False) -> int:
    return -((_EPOCH - time) // unit) if round_up else (time - _EPOCH) // unit


def rfc3339(time: datetime, timespec: str = "microseconds") -> str:
    if time.tzinfo is None:
        raise ValueError("A time sent to Kraken needs a time zone.")
    return time.astimezone(UTC).isoformat(timespec=timespec).replace("+00:00", "Z")


class Row:
    """One JSON object.

    Each reader returns a checked value, or raises Unreadable naming the record and field.
    """

    __slots__ = ("fields", "label")

    def __init__(self, fields: Any, label: str) -> None:
        if not isinstance(fields, dict):
            raise Unreadable(f"{label}: expected an object")
        self.fields: dict[str, Any] = fields
        self.label = label

    def refuse(self, name: str, problem: str) -> Unreadable:
        return Unreadable(
            f"{self.label}: {name} {'is missing' if self.fields.get(name) is None else problem}",
        )

    def has(self, name: str) -> bool:
        return self.fields.get(name) not in (None, "")

    def maybe(self, read: Callable[[str], T], name: str) -> T | None:
        return None if self.fields.get(name) in (None, "") else read(name)

    def text(self, name: str) -> str:
        """Optional text: empty where absent."""
        value = self.fields.get(name)
        if type(value) is str and "\0" not in value:
            return value
        if value is None:
            return ""
        raise self.refuse(
            name,
            "holds a NUL character" if isinstance(value, str) else "is not text",
        )

    def word(self, name: str) -> str:
        """An id, a code or a status, which cannot be empty."""
        value = self.fields.get(name)
        if type(value) is str and "\0" not in value and value.strip():
            return value
        if type(value) is int:
            return str(value)
        self.text(name)
        raise self.refuse(name, "is empty")

    def number(self, name: str, default: Decimal | None = None) -> Decimal:
        value = self.fields.get(name)
        if type(value) is str and _is_plain_number(value):
            return Decimal(value)
        if default is not None and value in (None, ""):
            return default
        readable = type(value) in (int, Decimal) or (type(value) is str and _is_number(value))
        if value is None or not readable or not (number := Decimal(value)).is_finite():
            raise self.refuse(name, "is not a number")
        if number and number.adjusted() >= 20:
            raise self.refuse(name, "has more than 20 digits before the point")
        if (rounded := number.quantize(_FINEST, context=WIDE)) != number:
            raise self.refuse(name, "has more than 18 digits after the point")
        return Decimal(plain(number)) if -18 <= int(number.as_tuple().exponent) < 20 else rounded

    def estimate(self, name: str) -> Decimal:
        """A figure that Futures works out in floating point, cut to 18 decimals."""
        value = self.fields.get(name)
        if isinstance(value, Decimal) and value.is_finite() and value.adjusted() < 20:
            return (
                value.quantize(_FINEST, ROUND_DOWN, WIDE)
                if int(value.as_tuple().exponent) < -18
                else value
            )
        return self.number(name)

    def count(self, name: str, limit: int = 2**31) -> int:
        value = self.fields.get(name)
        number = value if type(value) is int else self.number(name)
        if not 0 <= number < limit or number != int(number):
            raise self.refuse(name, "is not a whole number in range")
        return int(number)

    def flag(self, name: str) -> bool:
        value = self.fields.get(name)
        if not isinstance(value, bool):
            raise self.refuse(name, "is not true or false")
        return value

    def seconds(self, name: str) -> datetime:
        return self._since_epoch(name, 10**6)

    def milliseconds(self, name: str) -> datetime:
        return self._since_epoch(name, 10**3)

    def seconds_if_set(self, name: str) -> datetime | None:
        """For the times that Kraken writes as 0 when unset."""
        return self._since_epoch(name, 10**6, first_year=1970) if self.number(name, ZERO) else None

    def _since_epoch(
        self,
        name: str,
        microseconds_per_unit: int,
        first_year: int = _FIRST_YEAR,
    ) -> datetime:
        try:
            time = _EPOCH + timedelta(
                microseconds=int(WIDE.multiply(self.number(name), microseconds_per_unit)),
            )
        except OverflowError:
            raise self.refuse(name, "is not a plausible time") from None
        if not first_year <= time.year <= _LAST_YEAR:
            raise self.refuse(name, "is not a plausible time")
        return time

    def time(self, name: str) -> datetime:
        """An ISO 8601 time. Kraken sometimes leaves out the zone, which is then UTC."""
        try:
            time = datetime.fromisoformat(self.fields[name])
        except (KeyError, TypeError, ValueError):
            raise self.refuse(name, "is not a time") from None
        if not _FIRST_YEAR <= time.year <= _LAST_YEAR:
            raise self.refuse(name, "is not a plausible time")
        if time.tzinfo is UTC:
            return time
        return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)

    def child(self, name: str) -> "Row":
        if not isinstance(self.fields.get(name), dict):
            raise self.refuse(name, "is not an object")
        return Row(self.fields[name], f"{self.label}, {name}")

    def items(self, name: str) -> list[Any]:
        value = self.fields.get(name)
        if not isinstance(value, list):
            raise self.refuse(name, "is not a list")
        return value

    def children(self, name: str) -> list["Row"]:
        return listed(self.items(name), f"{self.label}, {name}")

    def words(self, name: str) -> tuple[str, ...]:
        values = tuple(self.items(name))
        if not all(type(value) is str and value.strip() and "\0" not in value for value in values):
            raise self.refuse(
                name,
                "holds an entry that is empty, has a NUL character or is not text",
            )
        return values

    def extra(self, known: frozenset[str]) -> Extra:
        if known.issuperset(self.fields):
            return None
        unknown = {name: value for name, value in self.fields.items() if name not in known}
        return {
            self._storable(name, name): self._storable(name, value)
            for name, value in unknown.items()
        }

    def _storable(self, name: str, value: Any, depth: int = 0) -> Any:
        if depth > _MAX_DEPTH:
            raise Unreadable(f"{self.label}: {name!r} is nested too deeply")
        if isinstance(value, dict):
            return {
                self._storable(name, key): self._storable(name, item, depth + 1)
                for key, item in value.items()
            }
        if isinstance(value, list):
            return [self._storable(name, item, depth + 1) for item in value]
        if isinstance(value, str) and "\0" in value:
            raise Unreadable(f"{self.label}: {name!r} holds a NUL character")
        return str(value) if isinstance(value, Decimal | float) else value


def listed(values: Any, label: str) -> list[Row]:
    if not isinstance(values, list):
        raise Unreadable(f"{label}: expected a list")
    return [Row(value, f"{label} {position}") for position, value in enumerate(values, 1)]


def keyed(values: Any, label: str) -> list[tuple[str, Row]]:
    """The records of a map by id. An empty map may be written as an empty list."""
    records = {} if values == [] else Row(values, f"{label} map").fields
    if any(not key.strip() or "\0" in key for key in records):
        raise Unreadable(f"{label}: an id is empty or holds a NUL character")
    return [(key, Row(value, f"{label} {key[:80]}")) for key, value in records.items()]


def is_amount(value: Any) -> bool:
    """Whether a value is a Decimal in the range that is kept exact."""
    if not (isinstance(value, Decimal) and value.is_finite() and -60 < value.adjusted() < 20):
        return False
    return value == value.quantize(_FINEST, context=WIDE)


def positive(amount: Decimal) -> Decimal:
    if not (is_amount(amount) and amount > 0):
        raise ValueError(
            f"An amount must be a Decimal above zero, with at most 18 decimals, not {amount!r}.",
        )
    return amount
