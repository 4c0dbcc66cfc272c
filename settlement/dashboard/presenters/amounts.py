"""Amounts as text, alone and inside sentences."""

import re
from collections.abc import Iterable
from decimal import Decimal

from settlement.db import plain

_DECIMAL = re.compile(r"(?<!\S)-?[0-9]+\.[0-9]+(?=[.,:;]?(?:\s|$))")


def digits(value: Decimal | int | str) -> str:
    """Every digit that counts, grouped. Only zeros beyond the second decimal are left off."""
    if isinstance(value, float):
        raise TypeError("An amount cannot be a float.")
    whole, _, fraction = plain(Decimal(value)).partition(".")
    return f"{Decimal(whole):,f}.{fraction.rstrip('0').ljust(2, '0')}"


def sentence(text: str, quoted: str | Iterable[str] = "") -> str:
    """One of our own sentences, with its decimal numbers written as amounts are, but for those in
    what it quotes.
    """
    kept = _DECIMAL.findall(quoted if isinstance(quoted, str) else " ".join(quoted))
    return _DECIMAL.sub(lambda number: number[0] if number[0] in kept else digits(number[0]), text)
