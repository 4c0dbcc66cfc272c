"""The statement for printing, and every report as a download."""

from collections.abc import Callable
from datetime import MAXYEAR, UTC, datetime, time, timedelta
from decimal import Decimal
from itertools import islice
from typing import Any, cast

from django import forms
from django.http import FileResponse, HttpResponse
from django.shortcuts import get_object_or_404
from django.urls import path
from django.utils import timezone

from settlement.dashboard.base.navigation import Entry
from settlement.dashboard.base.paging import paginate
from settlement.dashboard.base.views import Visit, page
from settlement.dashboard.templatetags.dashboard import NOTHING, moment
from settlement.lists.batches import BATCHES
from settlement.reports import downloads
from settlement.reports.account_codes import Chart
from settlement.reports.files import snapshot
from settlement.reports.statement import Statement, clean_proof
from settlement.reports.tables import Table, as_text

ROWS_PRINTED = 500


class PeriodForm(forms.Form):
    first = forms.DateField(label="First day (UTC)", widget=forms.DateInput({"type": "date"}))
    last = forms.DateField(label="Last day (UTC)", widget=forms.DateInput({"type": "date"}))

    def clean(self) -> None:
        first, last = self.cleaned_data.get("first"), self.cleaned_data.get("last")
        if first and last and last < first:
            self.add_error("last", "This is before the first day.")
        elif last and last.year == MAXYEAR:
            self.add_error("last", "This is too far in the future.")

    def period(self) -> tuple[datetime, datetime]:
        first, last = (
            datetime.combine(self.cleaned_data[name], time.min, UTC) for name in ("first", "last")
        )
        return first, last + timedelta(days=1)


@page
def reports(visit: Visit) -> HttpResponse:
    today = timezone.now().date()
    return _overview(visit, PeriodForm(initial={"first": today.replace(day=1), "last": today}))


@page
def period_journal(visit: Visit) -> HttpResponse:
    form = PeriodForm(visit.request.GET)
    if not form.is_valid():
        return _overview(visit, form, status=400)
    since, until = form.period()
    return _send(
        downloads.period_journal(
            actor=visit.actor,
            account=visit.account,
            since=since,
            until=until,
        ),
    )


@page
def statement(visit: Visit, pk: int) -> HttpResponse:
    with snapshot():
        batch = get_object_or_404(visit.account.batches, pk=pk)
        summary, *tables = Statement(batch, clean_proof(batch)).tables()
        facts = [(name, _shown(value)) for name, value in summary.rows]
        printed = [_printed(table) for table in tables]
    return visit.render("reports/statement.html", batch=batch, facts=facts, tables=printed)


@page
def download(visit: Visit, pk: int, make: Callable[..., downloads.Download]) -> HttpResponse:
    return _send(make(actor=visit.actor, batch=get_object_or_404(visit.account.batches, pk=pk)))


def _overview(visit: Visit, form: PeriodForm, status: int = 200) -> HttpResponse:
    batches = paginate(visit.request, BATCHES.rows(visit), *BATCHES.ordering)
    codes = Chart(visit.account).codes
    return visit.render(
        "reports/reports.html",
        status=status,
        form=form,
        batches=batches,
        codes=codes,
    )


def _printed(table: Table) -> dict[str, Any]:
    rows = list(islice(table.rows, ROWS_PRINTED + 1))
    numeric = [
        any(isinstance(value, Decimal) for value in column) for column in zip(*rows, strict=True)
    ]
    return {
        "title": table.title,
        "headings": list(zip(table.headings, numeric, strict=False)),
        "rows": [list(zip(map(_shown, row), numeric, strict=True)) for row in rows[:ROWS_PRINTED]],
        "cut": len(rows) > ROWS_PRINTED,
    }


def _shown(value: object) -> str:
    if isinstance(value, bool):
        return "Yes" if value else "No"
    if isinstance(value, Decimal):
        return f"{value if value else abs(value):,f}"
    return moment(value) if isinstance(value, datetime) else as_text(value) or NOTHING


def _send(made: downloads.Download) -> HttpResponse:
    response = FileResponse(
        made.file,
        as_attachment=True,
        filename=made.name,
        content_type=made.content_type,
    )
    return cast(HttpResponse, response)


_BATCH = "a/<slug:slug>/batches/<int:pk>/"
urlpatterns = [
    path("a/<slug:slug>/reports/", reports, name="reports"),
    path("a/<slug:slug>/reports/journal.csv", period_journal, name="period_journal"),
    path(f"{_BATCH}statement/", statement, name="statement"),
    path(
        f"{_BATCH}statement.csv",
        download,
        {"make": downloads.statement_csv},
        name="statement_csv",
    ),
    path(
        f"{_BATCH}statement.xlsx",
        download,
        {"make": downloads.statement_xlsx},
        name="statement_xlsx",
    ),
    path(f"{_BATCH}journal.csv", download, {"make": downloads.batch_journal}, name="batch_journal"),
    path(
        f"{_BATCH}evidence.zip",
        download,
        {"make": downloads.evidence_pack},
        name="evidence_pack",
    ),
]
navigation = [Entry("Reports", "reports", icon="reports", order=80)]
