"""Amounts as text, alone and inside sentences."""

import re
from collections.abc import Iterable
from decimal import Decimal

from settlement.db import plain

_DECIMAL = re.compile(r"(?<!\S)-?[0-9]+\.[0-9]+(?=[.,:;]?(?:\s|$))")
# A halt's reason is typed by a person. Every sentence that quotes one puts it after "halted" and a
# colon, as in "Writes are halted: REASON".
_HALT_REASON_FOLLOWS = re.compile(r"\bhalted\b.*?: ")


def digits(value: Decimal | int | str) -> str:
    """Every digit that counts, grouped. Only zeros beyond the second decimal are left off."""
    if isinstance(value, float):
        raise TypeError("An amount cannot be a float.")
    whole, _, fraction = plain(Decimal(value)).partition(".")
    return f"{Decimal(whole):,f}.{fraction.rstrip('0').ljust(2, '0')}"


def sentence(text: str, quoted: str | Iterable[str] = "") -> str:
    """One of the service's own sentences, with its decimal numbers written as `digits` writes them.

    "Pay 32012.8000 USD" becomes "Pay 32,012.80 USD". Summaries and messages are stored, and given
    out by the API, with plain numbers in them, so the numbers have to be found in the text.

    Never pass in what a person typed. A halt's reason, and any number that is also in `quoted`
    (such as the ids that a break names), are left as they are.
    """
    halt = _HALT_REASON_FOLLOWS.search(text)
    ours, typed = (text[: halt.end()], text[halt.end() :]) if halt else (text, "")
    kept = _DECIMAL.findall(quoted if isinstance(quoted, str) else " ".join(quoted))

    def as_amount(number: re.Match[str]) -> str:
        return number[0] if number[0] in kept else digits(number[0])

    return _DECIMAL.sub(as_amount, ours) + typed
