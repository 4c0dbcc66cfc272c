"""What the ledger must show for money that moved.

The checks and the offline verifier share these rules.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Protocol, TypeVar

from kraken_gateway.names import funds_asset, split_suffix

Tolerance = Callable[[str], Decimal]
# For each asset in which the ledger disagrees, what the ledger shows. None where it has no entry in
# that asset.
Disagreements = dict[str, Decimal | None]


class Booked(Protocol):
    """A ledger entry."""

    @property
    def refid(self) -> str: ...
    @property
    def asset(self) -> str: ...
    @property
    def amount(self) -> Decimal: ...
    @property
    def fee(self) -> Decimal: ...


Entry = TypeVar("Entry", bound=Booked)


def totals(amounts: Iterable[tuple[str, Decimal]]) -> dict[str, Decimal]:
    """By asset. One debit can draw on several wallets, which the API shows as suffixed assets."""
    sums: defaultdict[str, Decimal] = defaultdict(Decimal)
    for asset, amount in amounts:
        sums[split_suffix(asset)[0]] += amount
    return dict(sums)


def disagreements(
    claimed: Mapping[str, Decimal],
    booked: Mapping[str, Decimal],
    tolerance: Tolerance,
) -> Disagreements:
    return {
        asset: booked.get(asset)
        for asset in sorted({*claimed, *booked})
        if abs(booked.get(asset, Decimal(0)) - claimed.get(asset, Decimal(0))) > tolerance(asset)
    }


def leg_disagreements(
    claimed: Mapping[str, Decimal],
    entries: Sequence[Booked],
    tolerance: Tolerance,
) -> Disagreements:
    """A leg states no fee, so the wallet must move by just its amount.

    Nor may a fee make up for a wrong amount.
    """
    after_fees = totals((entry.asset, entry.amount - entry.fee) for entry in entries)
    before_fees = totals((entry.asset, entry.amount) for entry in entries)
    wrong = disagreements(claimed, after_fees, tolerance)
    return wrong or disagreements(claimed, before_fees, tolerance)


def whole_movements(entries: Iterable[Entry]) -> list[list[Entry]]:
    """The entries, grouped into movements.

    Most stand alone. Entries of one refid in USD and in USD.F, say, are parts of a single movement.
    """
    related: defaultdict[tuple[str, str], list[Entry]] = defaultdict(list)
    for entry in entries:
        related[entry.refid, funds_asset(entry.asset)].append(entry)
    movements = []
    for (refid, _), parts in related.items():
        is_split = refid and len({part.asset for part in parts}) == len(parts)
        movements += [parts] if is_split else [[part] for part in parts]
    return movements


def moved_by(entries: Iterable[Booked]) -> Decimal:
    return sum((entry.amount for entry in entries), Decimal(0))
