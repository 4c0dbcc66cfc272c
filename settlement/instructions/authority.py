"""Whether the policy lets a leg be paid with no person."""

from datetime import timedelta
from decimal import Decimal

from django.db.models import Q
from django.utils import timezone

from accounts.policy import Policy
from settlement.batches.models import Leg
from settlement.db import plain
from settlement.instructions.models import UNFINISHED, Instruction

ROLLING_DAY = timedelta(hours=24)


def why_not_automatic(leg: Leg, policy: Policy, *, but: Instruction | None = None) -> str | None:
    """None if the leg is within the policy's limits.

    `but` is the leg's own instruction, once it has one.
    """
    limits, account = policy.of(leg.asset), leg.batch.account
    if not limits.auto_leg_limit:
        return f"The policy pays no {leg.asset} leg without a person."
    if leg.amount > limits.auto_leg_limit:
        return f"It is over the limit of {plain(limits.auto_leg_limit)} {leg.asset} per leg."
    if policy.approvers_for(leg.asset, leg.amount) > 1:
        return "It needs two approvers."
    others = account.instructions.exclude(pk=but.pk) if but else account.instructions.all()
    if others.filter(leg=leg).exists():
        return "It has been requested before, and trying again needs a person."
    counted = Q(state__in=UNFINISHED) | Q(sent_at__gt=timezone.now() - ROLLING_DAY)
    automatic = others.filter(counted, authority__isnull=False, leg__asset=leg.asset)
    paid = sum(
        Decimal(figures["outstanding"]) for figures in automatic.values_list("figures", flat=True)
    )
    if paid + leg.outstanding > limits.auto_daily_limit:
        return (
            f"It would pass the limit of {plain(limits.auto_daily_limit)} {leg.asset} in 24 hours."
        )
    return None
