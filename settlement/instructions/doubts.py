"""Blockers and warnings, and whether a person has already seen one."""

import hashlib
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import msgspec


class Doubt(msgspec.Struct, frozen=True):
    """A reason not to pay: either a blocker or a warning.

    A blocker stops a payment. A warning stops only an automatic payment, and is shown to the
    approver.

    `marks` and `size` tell one occurrence from another. A mismatch of 5 USD and a mismatch of
    500,000 USD have the same code but different marks, so an approval of the first does not cover
    the second.
    """

    code: str
    message: str
    liftable: bool = False  # a blocker that a request's override_reason can lift
    marks: tuple[str, ...] = ()  # the records or figures behind it
    # for a doubt that may shrink and stay the same doubt, such as a shortfall
    size: Decimal = Decimal(0)
    # a blocker that is likely to clear by itself, so an approved instruction waits for that
    passing: bool = False

    def is_within(self, seen: "Doubt") -> bool:
        return (
            self.code == seen.code and set(self.marks) <= set(seen.marks) and self.size <= seen.size
        )


def unseen(doubts: Iterable[Doubt], seen: list[dict[str, Any]]) -> list[Doubt]:
    """The doubts that go beyond those stored in `seen`."""
    known = msgspec.convert(seen, list[Doubt])
    return [doubt for doubt in doubts if not any(doubt.is_within(earlier) for earlier in known)]


def stored(doubts: Iterable[Doubt]) -> list[dict[str, Any]]:
    return list(msgspec.json.decode(msgspec.json.encode(list(doubts))))


def receipt(warnings: Iterable[Doubt]) -> str:
    """A short text that names the warnings which a page or a program showed to an approver.

    The page or the program hands the text back with the approval.
    """
    return ".".join(map(_digest, warnings))


def not_in_receipt(warnings: Iterable[Doubt], given: str) -> list[Doubt]:
    return [warning for warning in warnings if _digest(warning) not in given.split(".")]


def in_words(doubts: Iterable[Doubt]) -> str:
    return " ".join(doubt.message for doubt in doubts)


def _digest(doubt: Doubt) -> str:
    return hashlib.sha256(msgspec.json.encode([doubt.code, sorted(doubt.marks)])).hexdigest()[:16]
