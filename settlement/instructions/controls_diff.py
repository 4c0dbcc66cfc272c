"""The ways in which one version of an account's controls is looser than another.

A change is in force at once only if it is known to do nothing but tighten. A setting that is not
named here loosens whichever way it moves.
"""

from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import msgspec

from accounts.policy import OrderLimits, Policy, TransferLimits
from accounts.terms import Terms
from settlement.mirror.reference import Precision

_NO_LIMIT = Decimal("Infinity")
_FINEST = 99  # decimals, where an asset's own are not known
# Lowering one of these can only tighten. None is no limit.
_CEILINGS = {
    "auto_leg_limit",
    "auto_daily_limit",
    "two_approvers_above",
    "approval_minutes",
    "request_minutes",
    "max_value",
    "max_daily_value",
    "max_price_distance_percent",
    "leg_tolerance_units",
    "trade_tolerance_units",
}
IN_CURRENCY = ("max_value", "max_daily_value")  # the settings that are in the reporting currency
_NEUTRAL = {"order_channel"}


def loosenings(
    old: tuple[Policy, Terms],
    new: tuple[Policy, Terms],
    precision: Precision | None = None,
    currency: str = "",
) -> list[str]:
    """`precision` gives the assets' own decimals, which count where the terms set none.

    Values are in `currency`.
    """
    return [*_policy(old[0], new[0], currency), *_terms(old[1], new[1], precision)]


def _terms(old: Terms, new: Terms, precision: Precision | None = None) -> Iterator[str]:
    yield from _changed(old, new, but={"leg_decimals"})
    for asset in sorted({*old.leg_decimals, *new.leg_decimals}):
        # Only Kraken's listing fixes an asset's decimals. Those of any other asset may yet turn out
        # finer.
        before = old.leg_decimals.get(
            asset,
            precision.listed.get(asset, _FINEST) if precision else _FINEST,
        )
        after = new.leg_decimals.get(asset, precision.decimals(asset) if precision else _FINEST)
        if after < before:
            yield f"{asset} legs are proven to {after} decimals only."


def _policy(old: Policy, new: Policy, currency: str) -> Iterator[str]:
    for asset in sorted({*old.assets, *new.assets}):
        yield from _changed(old.of(asset), new.of(asset), of=asset)
    yield from _changed(old, new, but={"assets", "batch_needs_approval", "orders", "transfers"})
    if old.batch_needs_approval and not new.batch_needs_approval:
        yield "A new batch no longer needs approval."
    for name in ("orders", "transfers"):
        before, after = getattr(old, name), getattr(new, name)
        if after and not before:
            yield f"{name.capitalize()} are turned on, {_every_limit(after, currency)}."
        elif after:
            yield from _changed(before, after, of=name, currency=currency)


def _every_limit(limits: OrderLimits | TransferLimits, currency: str) -> str:
    daily = limits.max_daily_value
    parts = [
        f"up to a value of {_shown(limits.max_value, currency)}",
        "with no daily limit" if daily is None else f"up to {_shown(daily, currency)} a day",
    ]
    if isinstance(limits, OrderLimits):
        parts.append(f"within {_shown(limits.max_price_distance_percent)}% of the market price")
    return ", ".join(parts)


def _changed(
    old: msgspec.Struct,
    new: msgspec.Struct,
    *,
    of: str = "",
    but: set[str] | None = None,
    currency: str = "",
) -> Iterator[str]:
    for name in new.__struct_fields__:
        before, after = getattr(old, name), getattr(new, name)
        if before == after or name in _NEUTRAL or name in (but or ()):
            continue
        unit = currency if name in IN_CURRENCY else ""
        if name not in _CEILINGS:
            yield f"{of} {name} changes from {_shown(before)} to {_shown(after)}.".strip()
        elif after is None:
            yield f"{of} {name}{f' of {_shown(before, unit)}' if unit else ''} is lifted.".strip()
        elif after > (_NO_LIMIT if before is None else before):
            yield f"{of} {name} rises from {_shown(before, unit)} to {_shown(after, unit)}.".strip()


def _shown(value: Any, unit: str = "") -> str:
    return f"{value:f} {unit}".strip() if isinstance(value, Decimal) else str(value).lower()
