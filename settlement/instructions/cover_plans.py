"""Proposing a cover for a shortfall, and turning its steps into instructions.

Call outside any transaction.
"""

from datetime import datetime, timedelta
from decimal import Decimal

from django.db import transaction
from django.db.models import Q
from django.utils import timezone

from accounts import audit
from accounts.access import Actor
from accounts.errors import BadInput, Conflict, Refusal
from accounts.models import Account, Role
from kraken_gateway.fields import ZERO
from kraken_gateway.orders.order import Order
from settlement.db import plain
from settlement.funding.cover_planner import Planner
from settlement.funding.forecast import forecast_for
from settlement.funding.models import CoverPlan, CoverStep, Subaccount
from settlement.funding.projection import project
from settlement.funding.purchases import FEE_DOUBT
from settlement.funding.sources import PLANNING
from settlement.funding.transfer_movements import match_entries
from settlement.instructions.kinds import Family, kinds_in, transfer_handler_for
from settlement.instructions.kinds.orders.requests import request_spot_orders
from settlement.instructions.kinds.transfers.requests import (
    request_account_transfer,
    request_deallocation,
    request_futures_transfer,
)
from settlement.instructions.limits import left_today
from settlement.instructions.models import UNFINISHED, Instruction
from settlement.mirror.balances import read_balances
from settlement.mirror.connection import Kraken, asking_kraken
from settlement.mirror.movements import latest_movements
from settlement.mirror.reference import names_for

PLAN_LASTS = timedelta(minutes=10)


def plan_cover(
    *,
    actor: Actor,
    account: Account,
    asset: str,
    count_deposits: bool = False,
) -> CoverPlan:
    """Moves nothing. It covers what will be missing after the covers that are already under way."""
    actor.require(Role.OPERATOR, account)
    asset = names_for(account).asset(asset)
    # Before the balances, so that a cover that lands in between is counted twice rather than made
    # twice.
    requested = _requested(account, asset)
    with asking_kraken(), Kraken(account, PLANNING) as kraken:
        read_balances(account, kraken)
    project(account)
    match_entries(account)
    forecast = forecast_for(account)
    line = forecast.line(asset)
    if not line.shortfall:
        raise Conflict("no_shortfall", f"{account.name} is not short of {asset}.")
    counted_on = (
        requested
        + _arriving(account, asset, line.needed_by)
        + (line.deposits if count_deposits else ZERO)
    )
    planner = Planner(
        account,
        asset,
        max(line.shortfall - counted_on, ZERO),
        line.needed_by,
        left_today,
    )
    planner.plan(actor, forecast)
    now, buys = timezone.now(), any(step.source == CoverStep.Source.SPOT for step in planner.steps)
    plan = CoverPlan(
        account=account,
        asset=asset,
        shortfall=line.shortfall,
        counted_on=counted_on,
        uncovered=planner.left,
        needed_by=line.needed_by,
        passed_over=planner.passed_over,
        doubts=[*line.doubts, *forecast.doubts, *([FEE_DOUBT] if buys else [])],
        made_by=actor.user,
        made_at=now,
        expires_at=now + PLAN_LASTS,
    )
    return _store(actor, plan, planner.steps)


def request_step(*, actor: Actor, plan: CoverPlan, number: int) -> Instruction:
    """On the plan's own figures, and only once.

    The instruction then needs approval like any other.
    """
    actor.require(Role.OPERATOR, plan.account)
    step = plan.steps.filter(number=number).first()
    if step is None:
        raise BadInput("unknown_step", f"The plan has no step {number}.")
    if plan.expires_at <= timezone.now():
        raise Conflict("plan_expired", "The plan's figures are too old. Make a new plan.")
    if plan.account.cover_plans.filter(asset=plan.asset, pk__gt=plan.pk).exists():
        raise Conflict("plan_superseded", f"There is a newer plan for {plan.asset}.")
    row = CoverStep.objects.filter(pk=step.pk)
    if not row.filter(requested_at=None).update(requested_at=timezone.now()):
        raise Conflict(
            "already_requested",
            "This step has been requested. To try again, make a new plan.",
        )
    try:
        instruction = _request(actor, plan, step)
    except Refusal:
        row.update(requested_at=None)
        raise
    row.update(instruction_id=instruction.pk)
    return instruction


def _request(actor: Actor, plan: CoverPlan, step: CoverStep) -> Instruction:
    account, figures = plan.account, step.figures
    if step.source == CoverStep.Source.SPOT:
        order = Order(
            side=figures["side"],
            order_type="limit",
            quantity=Decimal(figures["quantity"]),
            limit_price=Decimal(figures["limit_price"]),
            time_in_force="ioc",
            fee_preference="quote",
        )
        [instruction] = request_spot_orders(
            actor=actor,
            account=account,
            pair=figures["pair"],
            orders=[order],
        )
        return instruction
    asked = {"actor": actor, "asset": plan.asset, "amount": step.amount, **figures}
    if step.source == CoverStep.Source.EARN:
        return request_deallocation(account=account, **asked)
    if step.source == CoverStep.Source.FUTURES:
        return request_futures_transfer(account=account, **asked)
    link = Subaccount.objects.filter(pk=figures["subaccount_id"]).first()
    return request_account_transfer(account=link.master if link else account, **asked)


def _requested(account: Account, asset: str) -> Decimal:
    """What unfinished instructions will bring: any transfer, and the purchases of earlier plans."""
    unfinished = Instruction.objects.filter(state__in=UNFINISHED)
    transfers = unfinished.filter(
        Q(account=account) | Q(figures__connected=account.slug),
        kind__in=kinds_in(Family.TRANSFERS),
    )
    sides = (
        side
        for one in transfers.filter(figures__asset=asset)
        for side in transfer_handler_for(one).sides()
    )
    purchases = CoverStep.objects.filter(
        plan__account=account,
        plan__asset=asset,
        source=CoverStep.Source.SPOT,
        instruction_id__in=unfinished,
    )
    gains = [gain for end, gain in sides if end == account and gain > 0]
    return sum([*gains, *(step.amount for step in purchases)], ZERO)


def _arriving(account: Account, asset: str, needed_by: datetime | None) -> Decimal:
    """What Kraken has accepted and will deliver in time."""
    pending = latest_movements(account).filter(status="pending").values("refid")
    awaited = account.awaited_entries.filter(asset=asset, amount__gt=0, refid__in=pending)
    # What is due at once counts even where the deadline has passed.
    in_time = (
        awaited.filter(due_at__lte=max(needed_by, timezone.now() + PLAN_LASTS))
        if needed_by
        else awaited
    )
    return sum((entry.amount for entry in in_time), ZERO)


@transaction.atomic
def _store(actor: Actor, plan: CoverPlan, steps: list[CoverStep]) -> CoverPlan:
    plan.save()
    for step in steps:
        step.plan = plan
    CoverStep.objects.bulk_create(steps)
    after = {
        "asset": plan.asset,
        "shortfall": plain(plan.shortfall),
        "steps": [step.summary for step in steps],
    }
    audit.record(
        "cover.planned",
        actor=actor,
        account=plan.account,
        subject=f"cover:{plan.pk}",
        after=after,
    )
    return plan
