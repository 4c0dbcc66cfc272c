"""What waits for someone other than the person who asked for it."""

from typing import Any

from django.db.models import Q, QuerySet

from accounts.models import Account
from settlement.instructions.models import NEEDS_PERSON, Controls, Instruction, State
from settlement.reconcile.models import AWAITS_WRITE_OFF, Break

AWAITS_APPROVAL = Q(state=State.AWAITING_APPROVAL)
AWAITS_OUTCOME = Q(state__in=[State.UNKNOWN, State.SUCCEEDED], code=NEEDS_PERSON)
# Breaks that agree in these were asked for together.
WRITE_OFF_REQUEST = ("account_id", "write_off_requested_by_id", "write_off_reason")


def proposals(accounts: list[Account]) -> QuerySet[Controls]:
    return Controls.objects.filter(account__in=accounts, state=Controls.State.PROPOSED)


def write_off_requests(accounts: list[Account]) -> QuerySet[Break]:
    """The first break of each."""
    waiting = Break.objects.filter(AWAITS_WRITE_OFF, account__in=accounts).order_by(
        *WRITE_OFF_REQUEST,
        "id",
    )
    return Break.objects.filter(pk__in=waiting.distinct(*WRITE_OFF_REQUEST).values("pk"))


def everything_waiting(accounts: list[Account]) -> list[QuerySet[Any]]:
    instructions = Instruction.objects.filter(
        AWAITS_APPROVAL | AWAITS_OUTCOME,
        account__in=accounts,
    )
    return [instructions, proposals(accounts), write_off_requests(accounts)]
