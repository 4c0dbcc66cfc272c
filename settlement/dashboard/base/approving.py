"""Approving an instruction, which both its own page and its batch's page offer."""

from settlement.dashboard.base.views import Visit
from settlement.dashboard.presenters.amounts import sentence
from settlement.instructions import decisions
from settlement.instructions.models import Instruction, State


def approve_and_tell(visit: Visit, instruction: Instruction) -> None:
    seen = visit.request.POST.get(f"seen-{instruction.pk}")
    approved = decisions.approve(actor=visit.actor, instruction=instruction, seen=seen)
    following = (
        "It is checked again, then sent."
        if approved.state == State.QUEUED
        else "It needs another approver."
    )
    visit.done(f"Approved: {sentence(approved.summary)}. {following}")
