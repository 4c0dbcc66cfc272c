"""All that waits for a second person, across accounts."""

from typing import Any

from django.db.models import QuerySet
from django.http import HttpResponse
from django.urls import path

from accounts.models import Account
from settlement.dashboard.base.navigation import Entry
from settlement.dashboard.base.paging import paginate
from settlement.dashboard.base.views import Visit, page
from settlement.dashboard.presenters.attention import (
    controls_needs,
    instruction_needs,
    write_off_needs,
)
from settlement.dashboard.presenters.legs import Decision, instructions, legs, progress_of
from settlement.dashboard.presenters.second_person import (
    AWAITS_APPROVAL,
    AWAITS_OUTCOME,
    everything_waiting,
)
from settlement.instructions.kinds.base import decided_failures


def awaiting(visit: Visit, account: Account | None) -> list[QuerySet[Any]]:
    return everything_waiting(visit.accounts)


@page
def approvals(visit: Visit) -> HttpResponse:
    ours = instructions().filter(account__in=visit.accounts)
    # Oldest first, so that a new request never moves a button that someone is about to press.
    waiting = paginate(visit.request, ours.filter(AWAITS_APPROVAL), "id")
    their_legs = legs().filter(pk__in=[one.leg_id for one in waiting.rows if one.leg_id])
    by_leg = {progress.leg.pk: progress for progress in progress_of(visit.actor, their_legs)}
    decided = decided_failures(visit.accounts)
    cards = [
        (Decision(visit.actor, one, decided), by_leg.get(one.leg_id or 0)) for one in waiting.rows
    ]
    unknown = [Decision(visit.actor, one) for one in ours.filter(AWAITS_OUTCOME).order_by("id")]
    others = [*instruction_needs(unknown), *controls_needs(visit), *write_off_needs(visit)]
    return visit.render("dashboard/approvals.html", waiting=waiting, cards=cards, needs=others)


urlpatterns = [path("approvals/", approvals, name="approvals")]
navigation = [
    Entry(
        "Approvals",
        "approvals",
        icon="approvals",
        order=10,
        per_account=False,
        waiting=awaiting,
    ),
]
