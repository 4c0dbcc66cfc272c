"""Forms that act once, however often they are sent.

Two identical orders may both be meant, so only a token in the form can tell a second click from a
second request.
"""

from collections.abc import Callable, Sequence
from uuid import UUID

from django.http import HttpResponse

from accounts.errors import BadInput, Conflict, Refusal
from settlement.dashboard.base.views import Visit
from settlement.dashboard.models import SentForm
from settlement.dashboard.presenters.amounts import sentence
from settlement.instructions.models import Instruction


def request_once(visit: Visit, request: Callable[[], Sequence[Instruction]]) -> HttpResponse:
    """Make the request, unless this form has been sent before.

    The form's token is spent before the work, so a crash can lose a request but never double it.
    After a refusal the token can be used again.
    """
    sent, first = SentForm.objects.get_or_create(token=_token(visit), account=visit.account)
    if not first:
        visit.refused(
            Conflict(
                "sent_already",
                "This form had been sent already, so nothing was requested again.",
            ),
        )
        earlier = sent.instruction_id
        return visit.redirect("instruction", earlier) if earlier else visit.redirect("instructions")
    try:
        made = request()
    except Refusal:
        sent.delete()
        raise
    sent.instruction = made[0]
    sent.save()
    for instruction in made:
        announce(visit, instruction)
    return visit.redirect("instruction", made[0].pk)


def announce(visit: Visit, instruction: Instruction) -> None:
    waits = (
        "Nothing is sent until someone else approves."
        if instruction.approvals_needed
        else "It needs no approval."
    )
    visit.done(f"Requested: {sentence(instruction.summary)}. {waits}")


def _token(visit: Visit) -> UUID:
    try:
        return UUID(visit.request.POST.get("once", ""))
    except ValueError:
        raise BadInput("invalid", "This form is incomplete. Open it again.") from None
