"""Exact numbers, times and seeded ids."""

import base64
import random
import string
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import UTC, datetime, timedelta
from decimal import ROUND_HALF_EVEN, Context, Decimal, InvalidOperation
from typing import Any

Number = Decimal | str | int
When = datetime | Decimal | float | None
Json = dict[str, Any]
Clock = Callable[[], float]  # gives Unix seconds

WIDE = Context(prec=120)
ZERO = Decimal(0)
DAY = 86400
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MAX_DIGITS = 30
_clock: ContextVar[Clock | None] = ContextVar("clock", default=None)


class Refusal(Exception):
    """Kraken says no. The message is the error as it goes on the wire."""


def exact(value: Number) -> Decimal:
    if isinstance(value, bool) or not isinstance(value, Decimal | str | int):
        raise ValueError(f"{value!r} is not an exact number: pass a string or a Decimal")
    try:
        number = Decimal(value)
    except InvalidOperation:
        raise ValueError(f"{value!r} is not a number") from None
    if not number.is_finite() or abs(number.adjusted()) > MAX_DIGITS:
        raise ValueError(f"{value!r} is out of range")
    return number


def rounded(value: Decimal, places: int, rounding: str = ROUND_HALF_EVEN) -> Decimal:
    return value.quantize(Decimal(1).scaleb(-places), rounding, WIDE)


def text(value: Decimal, places: int = 0) -> str:
    """Plain notation, padded to `places` decimals and never rounded."""
    whole, _, fraction = f"{value or ZERO:f}".partition(".")
    fraction = fraction.rstrip("0").ljust(places, "0")
    return f"{whole}.{fraction}" if fraction else whole


def now() -> Decimal:
    clock = _clock.get() or time.time
    return Decimal(f"{clock():.6f}")


@contextmanager
def keeping_time_by(clock: Clock | None) -> Iterator[None]:
    """Have `now` read this clock, in this thread or task only. None is the host's clock."""
    token = _clock.set(clock)
    try:
        yield
    finally:
        _clock.reset(token)


def moment(at: When) -> Decimal:
    """Unix seconds; the present when `at` is None."""
    if at is None:
        return now()
    if isinstance(at, datetime):
        return Decimal((at - EPOCH) // timedelta(microseconds=1)).scaleb(-6)
    return Decimal(f"{at:.6f}")


def as_datetime(at: Decimal) -> datetime:
    return EPOCH + timedelta(microseconds=int(at * 1_000_000))


def iso(at: Decimal, timespec: str = "microseconds") -> str:
    return as_datetime(at).isoformat(timespec=timespec).replace("+00:00", "Z")


def millis(at: Decimal) -> int:
    return int(at * 1000)


class Ids:
    """Ids in Kraken's shapes, the same for the same seed."""

    def __init__(self, seed: str) -> None:
        self.random = random.Random(seed)

    def code(self, length: int, alphabet: str = string.ascii_uppercase + "234567") -> str:
        return "".join(self.random.choices(alphabet, k=length))

    def txid(self, prefix: str) -> str:
        code = self.code(16)
        return f"{prefix}{code[:5]}-{code[5:10]}-{code[10:]}"

    def funding_ref(self) -> str:
        code = self.code(27, string.ascii_letters + string.digits)
        return f"FT{code[:5]}-{code[5:]}"

    def iiban(self) -> str:
        return f"AA{self.code(2, string.digits)} N84G {self.code(4)} {self.code(4)}"

    def uuid(self) -> str:
        return str(uuid.UUID(int=self.random.getrandbits(128), version=4))

    def secret(self, size: int) -> str:
        return base64.b64encode(self.random.randbytes(size)).decode()
