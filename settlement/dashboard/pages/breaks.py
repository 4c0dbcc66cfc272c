"""Whatever disagrees."""

from decimal import Decimal, InvalidOperation

from django.db.models import QuerySet
from django.http import HttpResponse
from django.shortcuts import get_object_or_404
from django.urls import path

from accounts.models import Account
from settlement.dashboard.filters import FilterForm, choice
from settlement.dashboard.navigation import Entry
from settlement.dashboard.paging import paginate
from settlement.dashboard.timeline import Step
from settlement.dashboard.visits import Visit, page
from settlement.reconcile.models import Break, Kind

NAMING_SHOWN = 20


class BreakFilter(FilterForm):
    status = choice(
        [("waiting", "Waiting, not yet breaks"), ("resolved", "Resolved"), ("written_off", "Written off")], blank="Open"
    )
    kind = choice(Kind.choices)

    def clean_status(self) -> str:
        return self.cleaned_data["status"] or Break.Status.OPEN


def open_breaks(visit: Visit, account: Account | None) -> QuerySet[Break]:
    return Break.objects.filter(account__in=[account] if account else [], status=Break.Status.OPEN)


def naming(accounts: list[Account], record_id: str) -> QuerySet[Break]:
    """The open breaks that involve a record."""
    found = Break.objects.filter(account__in=accounts, status=Break.Status.OPEN, refs__contains=[record_id])
    return found.select_related("account").order_by("-id")[:NAMING_SHOWN]


@page
def breaks(visit: Visit) -> HttpResponse:
    form = BreakFilter(visit.request.GET)
    rows = form.narrow(visit.account.breaks.all())
    return visit.render("dashboard/breaks.html", form=form, breaks=paginate(visit.request, rows, "-id"))


@page
def one_break(visit: Visit, pk: int) -> HttpResponse:
    found = get_object_or_404(visit.account.breaks, pk=pk)
    notes = found.notes.order_by("-id")
    return visit.render(
        "dashboard/break.html",
        item=found,
        rows=[(label, ours, theirs, _differ(ours, theirs)) for label, ours, theirs in found.figures["rows"]],
        batch=visit.account.batches.filter(kraken_id=found.batch).first(),
        steps=[Step(note.at, note.action.replace("_", " ").capitalize(), note.actor, note.text) for note in notes],
    )


def _differ(expected: object, found: object) -> bool:
    """The same number with more zeros is no difference."""
    try:
        return Decimal(str(expected)) != Decimal(str(found))
    except InvalidOperation:
        return expected != found


urlpatterns = [
    path("a/<slug:slug>/breaks/", breaks, name="breaks"),
    path("a/<slug:slug>/breaks/<int:pk>/", one_break, name="break"),
]
navigation = [Entry("Breaks", "breaks", icon="breaks", order=50, waiting=open_breaks)]
