"""The worth that an approval of orders covers. Plain functions over plain values.

The request records two bounds for each order: the most that it may be worth, and the worst price at
which it may trade. A market buy of 1 BTC at 64,000 USD may be worth 64,898.56 USD, which allows 1%
for the market and 0.4% for the fee, and may trade at up to 64,640. Once a fresh appraisal passes
either bound, the approval no longer covers the order.
"""

from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal, localcontext
from typing import Any

from kraken_gateway.fields import WIDE, ZERO
from settlement.db import plain
from settlement.instructions.kinds.orders.guards import Appraisal, total_value, with_closes
from settlement.instructions.limits import shown

ALLOWANCE_PERCENT = Decimal(1)  # how far the market may move between the request and sending
_UP, _DOWN = 1 + ALLOWANCE_PERCENT / 100, 1 - ALLOWANCE_PERCENT / 100
_ASK_AGAIN = "Ask again at today's prices."


def figures_of(appraisals: Sequence[Appraisal], currency: str) -> dict[str, Any]:
    """What an instruction records of its orders' worth."""
    with localcontext(WIDE):
        bounds = [
            {
                "value": shown(_most_value(each)),
                "price": plain(each.worst_price * (_UP if each.side == "buy" else _DOWN)),
            }
            for each in with_closes(appraisals)
        ]
        return {
            "value": shown(total_value(appraisals)),
            "most_value": plain(sum((Decimal(bound["value"]) for bound in bounds), ZERO)),
            "currency": currency,
            "bounds": bounds,
        }


def in_words(appraisals: Sequence[Appraisal], figures: dict[str, Any]) -> str:
    words = f"worth up to {figures['most_value']} {figures['currency']}"
    if any(each.fills_later for each in appraisals):
        return f"{words} when placed; an order that waits with no limit price can fill beyond that"
    return words


def at_their_dearest(appraisals: Sequence[Appraisal]) -> list[Appraisal]:
    """With the allowance added to each amount that follows the market.

    The request counts approvers by these.
    """
    with localcontext(WIDE):
        return [_dearest(each) for each in appraisals]


def _dearest(appraisal: Appraisal) -> Appraisal:
    allowance = _UP * (1 + appraisal.fee_rate) if appraisal.floats else 1
    close = _dearest(appraisal.close) if appraisal.close else None
    return replace(appraisal, quote_amount=appraisal.quote_amount * allowance, close=close)


def written(spends: dict[str, Decimal]) -> dict[str, str]:
    return {asset: plain(amount) for asset, amount in spends.items()}


def overrun(appraisals: Sequence[Appraisal], figures: dict[str, Any]) -> str | None:
    """How a fresh appraisal passes the bounds that the figures record, if it does."""
    if "bounds" not in figures:
        return _overrun_of_total(appraisals, figures)
    # Earlier releases recorded no bounds for conditional closes.
    bounded = appraisals if len(figures["bounds"]) == len(appraisals) else with_closes(appraisals)
    for each, bound in zip(bounded, figures["bounds"], strict=True):
        if (value := _with_fee(each)) > Decimal(bound["value"]):
            now = f"{each.label} is now worth {shown(value)} {figures['currency']}"
            return f"{now}, and the request was for up to {bound['value']}. {_ASK_AGAIN}"
        worse_by = WIDE.subtract(each.worst_price, Decimal(bound["price"]))
        if worse_by > 0 if each.side == "buy" else worse_by < 0:
            now = f"{each.label} could now trade at {plain(each.worst_price)}"
            return f"{now}, and the request allowed for {bound['price']}. {_ASK_AGAIN}"
    return None


def _overrun_of_total(appraisals: Sequence[Appraisal], figures: dict[str, Any]) -> str | None:
    """Release 0.1.0 recorded only the total, with no allowance and no conditional closes."""
    with localcontext(WIDE):
        requested, now = Decimal(figures["value"]), sum((each.value for each in appraisals), ZERO)
        dearer = sum(each.traded_value for each in appraisals) > requested
        collapsed = (
            any(each.floats and each.side == "sell" for each in appraisals)
            and now < requested * _DOWN
        )
    if dearer or collapsed:
        return (
            f"The orders are now worth {shown(now)} {figures['currency']},"
            f" not {figures['value']}. {_ASK_AGAIN}"
        )
    return None


def _most_value(appraisal: Appraisal) -> Decimal:
    moves = appraisal.floats or appraisal.converted
    return max(appraisal.value, _with_fee(appraisal) * (_UP if moves else 1))


def _with_fee(appraisal: Appraisal) -> Decimal:
    return WIDE.multiply(appraisal.traded_value, 1 + appraisal.fee_rate)
