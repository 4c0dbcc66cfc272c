"""Kraken's ledger, as mirrored."""

from django import forms
from django.http import HttpResponse
from django.shortcuts import get_object_or_404
from django.urls import path

from settlement.dashboard.base.filters import FilterForm
from settlement.dashboard.base.navigation import Entry
from settlement.dashboard.base.paging import PAGE_SIZE
from settlement.dashboard.base.views import Visit, page
from settlement.dashboard.presenters.breaks import open_breaks_about
from settlement.lists.ledger import LEDGER_ENTRIES
from settlement.mirror.models import Evidence


class LedgerFilterForm(FilterForm):
    listing = LEDGER_ENTRIES
    shown = ("asset", "type", "since", "until", "refid")
    refid = forms.CharField(label="Reference", required=False)

    def __init__(self, visit: Visit) -> None:
        super().__init__(visit)
        self.offer("asset", visit.account.chains.values_list("asset", flat=True))

    def clean_type(self) -> str:
        """The type is typed in and not chosen, since Kraken adds types without notice."""
        return str(self.cleaned_data["type"]).lower()


@page
def ledger(visit: Visit) -> HttpResponse:
    form = LedgerFilterForm(visit)
    return visit.render("dashboard/ledger.html", form=form, entries=form.page())


@page
def export_ledger(visit: Visit) -> HttpResponse:
    return LedgerFilterForm(visit).export("ledger")


@page
def entry(visit: Visit, pk: int) -> HttpResponse:
    account = visit.account
    found = get_object_or_404(account.ledger_entries, pk=pk)
    related = account.ledger_entries.filter(refid=found.refid).exclude(pk=pk).order_by("id")
    return visit.render(
        "dashboard/entry.html",
        entry=found,
        links=found.leg_links.select_related("leg__batch"),
        trade=account.trades.current().filter(trade_id=found.refid).order_by("trade_id").first(),
        related=related[:PAGE_SIZE] if found.refid else [],
        breaks=open_breaks_about([account], found.entry_id),
        evidence=Evidence.objects.defer("body").get(pk=found.evidence_id),
    )


urlpatterns = [
    path("a/<slug:slug>/ledger/", ledger, name="ledger"),
    path("a/<slug:slug>/ledger/export.csv", export_ledger, name="export_ledger"),
    path("a/<slug:slug>/ledger/<int:pk>/", entry, name="entry"),
]
navigation = [Entry("Ledger", "ledger", icon="ledger", order=70)]
