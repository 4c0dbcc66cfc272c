"""The ways in which one version of an account's controls is looser than another."""

from collections.abc import Iterator
from decimal import Decimal

from accounts.policy import Policy
from accounts.terms import Terms

_NO_LIMIT = Decimal("Infinity")
_FINEST = 99  # decimals, where the terms leave an asset its own


def loosenings(old: tuple[Policy, Terms], new: tuple[Policy, Terms]) -> list[str]:
    return [*_policy(old[0], new[0]), *_terms(old[1], new[1])]


def _policy(old: Policy, new: Policy) -> Iterator[str]:
    for asset in sorted({*old.assets, *new.assets}):
        yield from _raised(
            old.of(asset), new.of(asset), "auto_leg_limit", "auto_daily_limit", "two_approvers_above", of=asset
        )
    yield from _raised(old, new, "approval_minutes")
    if old.batch_needs_approval and not new.batch_needs_approval:
        yield "A new batch no longer needs approval."
    for name in ("orders", "transfers"):
        before, after = getattr(old, name), getattr(new, name)
        if after and not before:
            yield f"{name.capitalize()} are turned on, up to a value of {after.max_value:f}."
        elif after:
            yield from _raised(before, after, *after.__struct_fields__, of=name)


def _terms(old: Terms, new: Terms) -> Iterator[str]:
    yield from _raised(old, new, "leg_tolerance_units", "trade_tolerance_units", "book_window_seconds")
    for asset, decimals in sorted(new.leg_decimals.items()):
        if decimals < old.leg_decimals.get(asset, _FINEST):
            yield f"{asset} legs are proven to {decimals} decimals only."


def _raised(old: object, new: object, *names: str, of: str = "") -> Iterator[str]:
    for name in names:
        before, after = (_NO_LIMIT if getattr(side, name) is None else getattr(side, name) for side in (old, new))
        if after > before:
            change = "is lifted" if after == _NO_LIMIT else f"rises from {Decimal(before):f} to {Decimal(after):f}"
            yield f"{of} {name} {change}.".strip()
