"""All that waits for an approver, across accounts."""

from django.db.models import QuerySet
from django.http import HttpResponse
from django.urls import path

from accounts.models import Account
from settlement.dashboard.navigation import Entry
from settlement.dashboard.needs import controls_needs, write_off_needs
from settlement.dashboard.paging import paginate
from settlement.dashboard.standing import Decision, instructions, legs, standings
from settlement.dashboard.visits import Visit, page
from settlement.instructions.models import Instruction, State


def awaiting(visit: Visit, account: Account | None = None) -> QuerySet[Instruction]:
    return instructions().filter(account__in=visit.accounts, state=State.AWAITING_APPROVAL)


@page
def approvals(visit: Visit) -> HttpResponse:
    # Oldest first, so that a new request never moves a button that someone is about to press.
    waiting = paginate(visit.request, awaiting(visit), "id")
    their_legs = legs().filter(pk__in=[one.leg_id for one in waiting.rows if one.leg_id])
    by_leg = {standing.leg.pk: standing for standing in standings(visit.actor, their_legs)}
    cards = [(Decision(visit.actor, one), by_leg.get(one.leg_id or 0)) for one in waiting.rows]
    others = [*controls_needs(visit), *write_off_needs(visit)]
    return visit.render("dashboard/approvals.html", waiting=waiting, cards=cards, needs=others)


urlpatterns = [path("approvals/", approvals, name="approvals")]
navigation = [Entry("Approvals", "approvals", icon="approvals", order=10, per_account=False, waiting=awaiting)]
