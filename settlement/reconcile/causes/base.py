"""What the rules share. A rule states only what arithmetic proves, and otherwise nothing."""

from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from typing import NamedTuple

from settlement.reconcile.breaks.cases import Case, cases
from settlement.reconcile.findings import Context
from settlement.reconcile.models import Break, Kind

PAID_TWICE = "paid_twice"
MAX_PEERS = 20_000  # with more breaks than this of one kind, they are not searched for pairs


class Cause(NamedTuple):
    code: str
    sentence: str
    title: str  # of the group
    about: str = ""  # tells apart the groups of one code

    @property
    def group(self) -> str:
        return f"{self.code}:{self.about}" if self.about else self.code


# Made once per run, so that it can keep what it looks up. It is then given each page of breaks of
# its kinds.
Rule = Callable[[Sequence[Case]], Iterator[tuple[Case, Cause | None]]]


def peers(context: Context, kind: Kind) -> list[Case]:
    """The open breaks of a kind, unless they are too many."""
    breaks = context.account.breaks.filter(kind=kind, status=Break.Status.OPEN)
    return [] if breaks[MAX_PEERS:].exists() else list(cases(breaks))


def power_of_ten(expected: Decimal | None, found: Decimal | None) -> int | None:
    """The exponent, where one figure is the other with its decimal point moved."""
    if not expected or not found:
        return None
    shift = found.adjusted() - expected.adjusted()
    return shift if shift and expected.scaleb(shift) == found else None


def slip(expected: Decimal | None, found: Decimal | None, *, where: str) -> Cause | None:
    """A reversed sign or a moved decimal point.

    `where` is the plural of what was found, such as "Legs".
    """
    if expected and found == -expected:
        return Cause(
            "reversed",
            "The direction is reversed.",
            f"{where} with the direction reversed",
            where.lower(),
        )
    if shift := power_of_ten(expected, found):
        factor = f"off by a factor of {10 ** abs(shift):,}"
        sentence = f"The amount is {factor}: too {'large' if shift > 0 else 'small'}."
        return Cause("factor", sentence, f"{where} {factor}", f"{where.lower()}:{shift}")
    return None


def several(fits: Sequence[str], *, noun: str, case: Case) -> Cause:
    named = "; ".join(sorted(fits)[:3]) + ("; and more" if len(fits) > 3 else "")
    sentence = f"Several {noun} fit, so none is proven: {named}."
    return Cause(
        "several",
        sentence,
        f"Several {noun} fit",
        f"{case.kind}:{case.batch}".rstrip(":"),
    )
