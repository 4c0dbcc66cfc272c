"""Every write to Kraken, and the decisions about one."""

from django.http import HttpResponse
from django.shortcuts import get_object_or_404
from django.urls import path

from accounts.errors import BadInput
from settlement.dashboard.auth.totp import asks_for_code
from settlement.dashboard.base.approving import approve_and_tell
from settlement.dashboard.base.filters import FilterForm, choice
from settlement.dashboard.base.navigation import Entry
from settlement.dashboard.base.views import Visit, action, page
from settlement.dashboard.presenters import legs
from settlement.dashboard.presenters.amounts import sentence
from settlement.dashboard.presenters.timeline import instruction_timeline
from settlement.dashboard.presenters.wording import words
from settlement.instructions import decisions
from settlement.instructions.models import Instruction, State
from settlement.lists.instructions import INSTRUCTIONS


class InstructionFilterForm(FilterForm):
    listing = INSTRUCTIONS
    shown = ("state", "kind")
    # The models' own labels capitalise every word.
    state = choice((value, words(value)) for value in State.values)
    kind = choice((value, words(value)) for value in Instruction.Kind.values)


@page
def instructions(visit: Visit) -> HttpResponse:
    form = InstructionFilterForm(visit)
    return visit.render("dashboard/instructions.html", form=form, instructions=form.page())


@page
def export_instructions(visit: Visit) -> HttpResponse:
    return InstructionFilterForm(visit).export("instructions")


@page
def instruction(visit: Visit, pk: int) -> HttpResponse:
    found = _find(visit, pk)
    its_leg = legs.progress_of(visit.actor, legs.legs().filter(pk=found.leg_id or 0))
    return visit.render(
        "dashboard/instruction.html",
        instruction=found,
        decision=legs.Decision(visit.actor, found),
        progress=next(iter(its_leg), None),
        steps=instruction_timeline([found]),
        # Each order's result is shown beside the order.
        answer={name: value for name, value in found.result.items() if name != "results"},
    )


@action
@asks_for_code
def approve(visit: Visit, pk: int) -> HttpResponse:
    approve_and_tell(visit, _find(visit, pk))
    return visit.back()


@action
def reject(visit: Visit, pk: int) -> HttpResponse:
    rejected = decisions.reject(
        actor=visit.actor,
        instruction=_find(visit, pk),
        reason=_reason(visit),
    )
    visit.done(f"Rejected: {sentence(rejected.summary)}. No money moved.")
    return visit.back()


@action
def cancel(visit: Visit, pk: int) -> HttpResponse:
    cancelled = decisions.cancel(
        actor=visit.actor,
        instruction=_find(visit, pk),
        reason=_reason(visit),
    )
    visit.done(f"Cancelled: {sentence(cancelled.summary)}. No money moved.")
    return visit.back()


@action
@asks_for_code
def give_outcome(visit: Visit, pk: int) -> HttpResponse:
    found, answer = _find(visit, pk), visit.request.POST.get("happened")
    if answer not in ("yes", "no"):
        raise BadInput("invalid", "Say whether Kraken acted on it.")
    decided = decisions.decide_unknown(
        actor=visit.actor,
        instruction=found,
        happened=answer == "yes",
        reason=_reason(visit),
    )
    outcome = decided.transfer_status or decided.state
    visit.done(f"Recorded as {outcome}: {sentence(decided.summary)}. Nothing was sent.")
    return visit.back()


def _find(visit: Visit, pk: int) -> Instruction:
    return get_object_or_404(legs.instructions(), account=visit.account, pk=pk)


def _reason(visit: Visit) -> str:
    return visit.request.POST.get("reason", "").strip()


urlpatterns = [
    path("a/<slug:slug>/instructions/", instructions, name="instructions"),
    path("a/<slug:slug>/instructions/export.csv", export_instructions, name="export_instructions"),
    path("a/<slug:slug>/instructions/<int:pk>/", instruction, name="instruction"),
    path("a/<slug:slug>/instructions/<int:pk>/approve/", approve, name="approve"),
    path("a/<slug:slug>/instructions/<int:pk>/reject/", reject, name="reject"),
    path("a/<slug:slug>/instructions/<int:pk>/cancel/", cancel, name="cancel"),
    path("a/<slug:slug>/instructions/<int:pk>/outcome/", give_outcome, name="give_outcome"),
]
navigation = [Entry("Instructions", "instructions", icon="instructions", order=30)]
