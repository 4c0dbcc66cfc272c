"""What is owed against what is held, and plans to cover the difference."""

from django.http import HttpResponse
from django.shortcuts import get_object_or_404
from django.urls import path
from django.utils import timezone

from accounts.models import Role
from settlement.dashboard.base.double_submit import announce
from settlement.dashboard.base.navigation import Entry
from settlement.dashboard.base.views import Visit, action, page
from settlement.funding.forecast import forecast_for
from settlement.instructions.cover_plans import plan_cover, request_step
from settlement.instructions.models import Instruction

PLANS_SHOWN = 5


@page
def funding(visit: Visit) -> HttpResponse:
    forecast = forecast_for(visit.account)
    lines = sorted(
        forecast.lines,
        key=lambda line: (not line.shortfall, not line.open_out + line.projected_out),
    )
    return visit.render(
        "dashboard/funding/forecast.html",
        forecast=forecast,
        lines=[
            (line, line.open_out + line.projected_out, line.open_in + line.projected_in)
            for line in lines
        ],
        arriving=[line for line in lines if line.deposits or line.transfers_in],
        plans=visit.account.cover_plans.select_related("made_by").order_by("-id")[:PLANS_SHOWN],
    )


@action
def make_plan(visit: Visit) -> HttpResponse:
    asset, count_deposits = (
        visit.request.POST.get("asset", ""),
        "count_deposits" in visit.request.POST,
    )
    made = plan_cover(
        actor=visit.actor,
        account=visit.account,
        asset=asset,
        count_deposits=count_deposits,
    )
    return visit.redirect("cover_plan", made.pk)


@page
def cover_plan(visit: Visit, pk: int) -> HttpResponse:
    plan = get_object_or_404(visit.account.cover_plans.select_related("made_by"), pk=pk)
    steps = list(plan.steps.all())
    # A subaccount's cover is an instruction of its master.
    visible = Instruction.objects.filter(account__in=visit.accounts).select_related("account")
    requested = visible.in_bulk([step.instruction_id for step in steps if step.instruction_id])
    return visit.render(
        "dashboard/funding/plan.html",
        plan=plan,
        steps=[(step, requested.get(step.instruction_id)) for step in steps],
        newer=visit.account.cover_plans.filter(asset=plan.asset, pk__gt=pk).order_by("id").last(),
        expired=plan.expires_at <= timezone.now(),
    )


@action
def take_step(visit: Visit, pk: int, number: int) -> HttpResponse:
    visit.actor.require(Role.OPERATOR, visit.account)
    plan = get_object_or_404(visit.account.cover_plans, pk=pk)
    announce(visit, request_step(actor=visit.actor, plan=plan, number=number))
    return visit.redirect("cover_plan", pk)


urlpatterns = [
    path("a/<slug:slug>/funding/", funding, name="funding"),
    path("a/<slug:slug>/funding/plans/", make_plan, name="make_cover_plan"),
    path("a/<slug:slug>/funding/plans/<int:pk>/", cover_plan, name="cover_plan"),
    path(
        "a/<slug:slug>/funding/plans/<int:pk>/steps/<int:number>/",
        take_step,
        name="request_step",
    ),
]
navigation = [Entry("Funding", "funding", icon="funding", order=40)]
