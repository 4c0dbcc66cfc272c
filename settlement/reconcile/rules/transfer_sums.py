"""A settled leg against its transfers. The checks and the offline verifier share this rule."""

from collections.abc import Sequence
from decimal import Decimal

from settlement.batches.statuses import LegStatus


def transfers_differ(
    *,
    status: str,
    amount: Decimal,
    transfers: Sequence[Decimal],
    listed_decimals: int | None,
) -> bool:
    """Whether a settled leg's transfers fail to add up to the leg. The amounts have no sign.

    A leg may be finer than Kraken can transfer, but only the asset's listing can say so. With 2
    listed decimals, a transfer of 10.00 settles a leg of 10.004. With no listing, it does not.
    """
    if status != LegStatus.SETTLED or not transfers:
        return False
    tolerance = 0 if listed_decimals is None else Decimal("0.5").scaleb(-listed_decimals)
    return abs(sum(transfers, Decimal(0)) - amount) > tolerance
