"""Whatever disagrees: as a list, and one by one."""

from django import forms
from django.http import HttpResponse
from django.shortcuts import get_object_or_404
from django.urls import path

from accounts.models import Role
from settlement.dashboard.base.filters import FilterForm, choice
from settlement.dashboard.base.views import Visit, page
from settlement.dashboard.presenters.amounts import sentence
from settlement.dashboard.presenters.break_records import involved
from settlement.dashboard.presenters.breaks import operators
from settlement.dashboard.presenters.freshness import stalled_checks
from settlement.dashboard.presenters.match_candidates import rows_for
from settlement.dashboard.presenters.timeline import TimelineItem
from settlement.dashboard.presenters.wording import words
from settlement.lists.breaks import BREAKS, DECIDED, NOBODY, PAGE_STATUSES
from settlement.reconcile.models import (
    Break,
    BreakNote,
    Kind,
)
from settlement.reconcile.selectors import grouped

_TABS = ("open", "write_off", "waiting")
_DECIDED_LISTS = ("disagrees", "resolved", "written_off")


class BreakFilterForm(FilterForm):
    listing = BREAKS
    shown = ("status", "kind", "severity", "asset", "batch", "assignee")
    # There is no "All", because rows that are only waiting are never mixed with breaks.
    status = forms.ChoiceField(
        required=False,
        choices=[
            ("open", "Open"),
            ("write_off", "Write-off requested"),
            ("not_compared", "Open, no longer compared"),
            ("disagrees", "Resolved, still disagrees"),
            ("agrees", "Data agrees"),
            ("resolved", "Resolved, either way"),
            ("written_off", "Written off"),
            ("waiting", "Waiting, not yet breaks"),
        ],
    )

    def __init__(self, visit: Visit) -> None:
        super().__init__(visit)
        query = visit.request.GET
        # The name in the address is offered too, since someone who has left can still have breaks.
        names = {*operators(visit.account), query.get("assignee", "")} - {"", NOBODY}
        assignees = [(NOBODY, "Nobody"), *((name, name) for name in sorted(names))]
        self.fields["assignee"] = choice(assignees, blank="Anyone")
        if group := query.get("group"):
            self.fields["group"] = choice([(group, "This one")])

    def is_filtering(self) -> bool:
        """A status that has a tab of its own is not a filter to clear."""
        tab = (self.data.get("status") or "open") in _TABS
        return any(self.data.get(name) for name in self.fields if not (tab and name == "status"))

    def clean_status(self) -> str:
        return self.cleaned_data["status"] or "open"


@page
def breaks(visit: Visit) -> HttpResponse:
    form = BreakFilterForm(visit)
    shown = form.page()
    status, group = form.cleaned_data.get("status"), form.cleaned_data.get("group")
    decided = status in _DECIDED_LISTS
    actionable = status not in ("waiting", "agrees")
    whole = visit.account.breaks.filter(
        DECIDED if decided else PAGE_STATUSES["open"],
        group=group or "",
    )
    return visit.render(
        "dashboard/breaks/list.html",
        form=form,
        breaks=shown,
        listing=status,
        stalled=stalled_checks(visit.account),
        decided=decided,
        ticking=actionable and visit.may[Role.OPERATOR],
        group=next(iter(grouped(whole)), None) if group and actionable else None,
    )


@page
def export_breaks(visit: Visit) -> HttpResponse:
    return BreakFilterForm(visit).export("breaks")


@page
def one_break(visit: Visit, pk: int) -> HttpResponse:
    account = visit.account
    found = get_object_or_404(BREAKS.rows(visit), pk=pk)
    lacks_row = found.present and found.kind == Kind.MISSING_IN_BOOKS
    about_row = found.present and found.found_by == "books" and not lacks_row
    its_rows = account.book_rows.filter(key=found.subject, current=True)
    return visit.render(
        "dashboard/breaks/break.html",
        item=found,
        records=involved(account, found),
        row=its_rows.first() if about_row else None,
        candidates=rows_for(account, found.refs[0]) if lacks_row else [],
        operators=operators(account),
        steps=[_timeline_item(found, note) for note in found.notes.order_by("-id")],
    )


def _timeline_item(found: Break, note: BreakNote) -> TimelineItem:
    # a person's words stay as typed
    text = note.text if note.actor else sentence(note.text, found.refs)
    return TimelineItem(
        note.at,
        words(note.action.replace("write_off", "write-off")),
        note.actor,
        text,
    )


urlpatterns = [
    path("a/<slug:slug>/breaks/list/", breaks, name="breaks"),
    path("a/<slug:slug>/breaks/export.csv", export_breaks, name="export_breaks"),
    path("a/<slug:slug>/breaks/<int:pk>/", one_break, name="break"),
]
