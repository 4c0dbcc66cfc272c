"""Kraken's ledger, as mirrored."""

from django import forms
from django.http import HttpResponse
from django.shortcuts import get_object_or_404
from django.urls import path

from settlement.dashboard.base.csv_export import export, named
from settlement.dashboard.base.filters import Day, FilterForm, choice
from settlement.dashboard.base.navigation import Entry
from settlement.dashboard.base.paging import PAGE_SIZE, paginate
from settlement.dashboard.base.views import Visit, page
from settlement.dashboard.pages.breaks.breaks import naming
from settlement.dashboard.pages.trades import current_trades
from settlement.mirror.models import Evidence

_COLUMNS = named(
    "entry_id",
    "refid",
    "time",
    "type",
    "subtype",
    "asset",
    "wallet",
    "amount",
    "fee",
    "balance",
)


class LedgerFilter(FilterForm):
    asset = choice([])
    type = forms.CharField(required=False)  # typed, since Kraken adds types without notice
    since = Day("From")
    until = Day("To", end=True)
    refid = forms.CharField(label="Reference", required=False)
    lookups = {"since": "time__gte", "until": "time__lte"}

    def clean_type(self) -> str:
        return str(self.cleaned_data["type"]).lower()


def _filter(visit: Visit) -> LedgerFilter:
    form = LedgerFilter(visit.request.GET)
    form.offer("asset", visit.account.chains.values_list("asset", flat=True))
    return form


@page
def ledger(visit: Visit) -> HttpResponse:
    form = _filter(visit)
    rows = form.narrow(visit.account.ledger_entries.all())
    return visit.render(
        "dashboard/ledger.html",
        form=form,
        entries=paginate(visit.request, rows, "-time", "-id"),
    )


@page
def export_ledger(visit: Visit) -> HttpResponse:
    return export(
        visit,
        "ledger",
        _filter(visit),
        visit.account.ledger_entries.order_by("-time", "-id"),
        _COLUMNS,
    )


@page
def entry(visit: Visit, pk: int) -> HttpResponse:
    account = visit.account
    found = get_object_or_404(account.ledger_entries, pk=pk)
    related = account.ledger_entries.filter(refid=found.refid).exclude(pk=pk).order_by("id")
    return visit.render(
        "dashboard/entry.html",
        entry=found,
        links=found.leg_links.select_related("leg__batch"),
        trade=current_trades(account).filter(trade_id=found.refid).order_by("trade_id").first(),
        related=related[:PAGE_SIZE] if found.refid else [],
        breaks=naming([account], found.entry_id),
        evidence=Evidence.objects.defer("body").get(pk=found.evidence_id),
    )


urlpatterns = [
    path("a/<slug:slug>/ledger/", ledger, name="ledger"),
    path("a/<slug:slug>/ledger/export.csv", export_ledger, name="export_ledger"),
    path("a/<slug:slug>/ledger/<int:pk>/", entry, name="entry"),
]
navigation = [Entry("Ledger", "ledger", icon="ledger", order=70)]
