"""Netting trades into one amount per asset. Plain functions over plain values."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal
from typing import Any, NamedTuple

from accounts.terms import Terms
from settlement.batches.statuses import LegStatus


class Flow(NamedTuple):
    """One trade, or the sum of several that differ only in their figures."""

    base: str
    quote: str
    side: str
    fee_asset: str
    quote_sized: bool
    quantity: Decimal
    amount: Decimal
    fee: Decimal


class Version(NamedTuple):
    revision: int
    status: str
    revised_at: datetime
    flow: Flow


@dataclass
class Net:
    amounts: defaultdict[str, Decimal] = field(default_factory=lambda: defaultdict(Decimal))
    # assets of trades whose direction nobody has established
    unsided: set[str] = field(default_factory=set)


def flow_of(row: Any) -> Flow:
    """The flow of any row that has attributes with the names of a flow's fields."""
    return Flow._make(getattr(row, name) for name in Flow._fields)


def net_flows(flows: Iterable[Flow], terms: Terms) -> Net:
    """Money to the firm is positive."""
    net = Net()
    for flow in flows:
        bought = flow.side == "buy"
        if flow.quote_sized and terms.quote_sized_side == "quote":
            bought = not bought
        if flow.quote_sized and terms.quote_sized_side == "unknown":
            net.unsided |= {flow.base, flow.quote}
        net.amounts[flow.base] += flow.quantity if bought else -flow.quantity
        net.amounts[flow.quote] += -flow.amount if bought else flow.amount
        if terms.fees_netted and flow.fee:
            net.amounts[flow.fee_asset or flow.quote] -= flow.fee
    return net


def as_it_stood(versions: Sequence[Version], at: datetime) -> tuple[Version, bool]:
    """The version of a trade that was in force at a time, and whether that is certain.

    `versions` are all the versions that we hold, oldest first.

    Kraken's history may give only a trade's last revision. Its figures are then our best guess at
    the earlier ones.
    """
    if earlier := [version for version in versions if version.revised_at <= at]:
        stood, later = earlier[-1], versions[len(versions) - versions[::-1].index(earlier[-1]) :]
        return stood, not later or later[0].revision <= stood.revision + 1
    first = versions[0]
    stood = first._replace(status="confirmed") if first.status == "cancelled" else first
    return stood, first.revision == 0


def change_since(versions: Sequence[Version], at: datetime) -> str | None:
    """What is wrong with a trade that a batch took at this time, as the end of a sentence."""
    latest = versions[-1]
    if latest.status not in ("confirmed", "cancelled"):
        return f"is {latest.status}, not confirmed"
    if latest.revised_at <= at:
        return None
    if latest.status == "cancelled":
        return "was cancelled after the batch was made"
    stood, _ = as_it_stood(versions, at)
    merely_confirmed = stood.status == "pending" and stood.flow == latest.flow
    if latest.revision == 0 or merely_confirmed:
        return None
    return "was revised after the batch was made"


def leg_tolerance(asset: str, decimals: int, terms: Terms) -> Decimal:
    return terms.leg_tolerance_units.scaleb(-terms.leg_decimals.get(asset, decimals))


def still_owed(*, status: str, amount: Decimal, paid: Iterable[Decimal]) -> Decimal:
    """What a payment of a leg would still take, given the parts that have been paid.

    Kraken's `amount` is assumed not to shrink after a short transfer.
    """
    if status == LegStatus.SETTLED:
        return Decimal(0)
    so_far = 0 if status == LegStatus.UNSETTLED else sum(paid)
    return max(amount - so_far, Decimal(0))


def digest_of_trades(trade_ids: Iterable[str]) -> str:
    """One value for the trades that a batch names, in any order. It is stored with approvals."""
    return hashlib.sha256("\n".join(sorted(trade_ids)).encode()).hexdigest()
