"""Whatever disagrees: as a list, and one by one."""

from typing import Any

from django import forms
from django.db.models import Q, QuerySet
from django.http import HttpResponse, QueryDict
from django.shortcuts import get_object_or_404
from django.urls import path

from accounts.models import Account, Role, User
from settlement.dashboard.base.csv_export import export, named
from settlement.dashboard.base.filters import FilterForm, choice
from settlement.dashboard.base.paging import paginate
from settlement.dashboard.base.views import Visit, page
from settlement.dashboard.presenters.amounts import sentence
from settlement.dashboard.presenters.break_records import involved
from settlement.dashboard.presenters.freshness import stalled_checks
from settlement.dashboard.presenters.match_candidates import rows_for
from settlement.dashboard.presenters.timeline import Step
from settlement.dashboard.presenters.wording import words
from settlement.reconcile.models import (
    AWAITS_WRITE_OFF,
    NOT_COMPARED,
    Break,
    BreakNote,
    Kind,
    Reason,
    Severity,
)
from settlement.reconcile.selectors import grouped

NAMING_SHOWN = 20
NOBODY = "(nobody)"  # no username has brackets
STANDINGS = {
    "open": Q(status=Break.Status.OPEN),
    "write_off": AWAITS_WRITE_OFF,
    "not_compared": Q(status=Break.Status.OPEN) & NOT_COMPARED,
    "disagrees": Q(status=Break.Status.RESOLVED, present=True),
    "agrees": Q(status=Break.Status.RESOLVED, present=False) & ~Q(reason=Reason.REPLACED),
    "resolved": Q(status=Break.Status.RESOLVED),
    "written_off": Q(status=Break.Status.WRITTEN_OFF),
    "waiting": Q(status=Break.Status.WAITING),
}
# Closed by people while the data disagrees, and so able to be reopened.
DECIDED = Q(status__in=[Break.Status.RESOLVED, Break.Status.WRITTEN_OFF], present=True)
_TABS = ("open", "write_off", "waiting")
_DECIDED_LISTS = ("disagrees", "resolved", "written_off")
_COLUMNS = {
    **named("id", "kind", "status"),
    "still_disagrees": "present",
    **named(
        "severity",
        "asset",
        "difference",
        "value",
        "summary",
        "cause",
        "group",
        "batch",
        "refs",
        "figures",
    ),
    **named(
        "assignee",
        "reason",
        "write_off_requested_by",
        "write_off_approved_by",
        "write_off_reason",
    ),
    **named("occurred_at", "opened_at", "closed_at", "not_compared"),
}


class BreakFilter(FilterForm):
    status = choice(
        [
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
    kind = choice(Kind.choices)
    severity = choice(Severity.choices)
    asset = forms.CharField(required=False)
    batch = forms.CharField(required=False)
    assignee = choice([])
    lookups = {"asset": "asset__iexact"}
    by_status = staticmethod(STANDINGS.__getitem__)

    def __init__(self, query: QueryDict, account: Account) -> None:
        super().__init__(query)
        status: Any = self.fields["status"]
        status.choices = status.choices[1:]  # what is waiting is never mixed with breaks
        # someone who has left still has breaks
        names = {*operators(account), query.get("assignee", "")} - {"", NOBODY}
        self.fields["assignee"] = choice(
            [(NOBODY, "Nobody"), *((name, name) for name in sorted(names))],
            blank="Anyone",
        )
        if group := query.get("group"):
            self.fields["group"] = choice([(group, "This one")])

    def is_filtering(self) -> bool:
        """A status that has a tab of its own is not a filter to clear."""
        tab = (self.data.get("status") or "open") in _TABS
        return any(self.data.get(name) for name in self.fields if not (tab and name == "status"))

    def clean_status(self) -> str:
        return self.cleaned_data["status"] or "open"

    def by_assignee(self, name: str) -> Q:
        return Q(assignee=None) if name == NOBODY else Q(assignee__username=name)


def operators(account: Account) -> list[str]:
    """Those who can be given a break."""
    roles = Role.values[Role.values.index(Role.OPERATOR) :]
    able = User.objects.filter(
        Q(role__in=roles) | Q(grants__account=account, grants__role__in=roles),
        is_active=True,
    )
    return list(able.order_by("username").values_list("username", flat=True).distinct())


def with_people(account: Account) -> QuerySet[Break]:
    return account.breaks.select_related(
        "assignee",
        "write_off_requested_by",
        "write_off_approved_by",
    )


def naming(accounts: list[Account], record_id: str) -> QuerySet[Break]:
    """The open breaks that involve a record."""
    found = Break.objects.filter(
        account__in=accounts,
        status=Break.Status.OPEN,
        refs__contains=[record_id],
    )
    return found.select_related("account").order_by("-id")[:NAMING_SHOWN]


@page
def breaks(visit: Visit) -> HttpResponse:
    form = BreakFilter(visit.request.GET, visit.account)
    rows = form.narrow(with_people(visit.account))
    status, group = form.cleaned_data.get("status"), form.cleaned_data.get("group")
    decided = status in _DECIDED_LISTS
    actionable = status not in ("waiting", "agrees")
    whole = visit.account.breaks.filter(
        DECIDED if decided else STANDINGS["open"],
        group=group or "",
    )
    return visit.render(
        "dashboard/breaks/list.html",
        form=form,
        breaks=paginate(visit.request, rows, "-id"),
        listing=status,
        stalled=stalled_checks(visit.account),
        decided=decided,
        ticking=actionable and visit.may[Role.OPERATOR],
        group=next(iter(grouped(whole)), None) if group and actionable else None,
    )


@page
def export_breaks(visit: Visit) -> HttpResponse:
    form = BreakFilter(visit.request.GET, visit.account)
    return export(visit, "breaks", form, with_people(visit.account).order_by("-id"), _COLUMNS)


@page
def one_break(visit: Visit, pk: int) -> HttpResponse:
    account = visit.account
    found = get_object_or_404(with_people(account), pk=pk)
    lacks_row = found.present and found.kind == Kind.MISSING_IN_BOOKS
    about_row = found.present and found.found_by == "books" and not lacks_row
    return visit.render(
        "dashboard/breaks/break.html",
        item=found,
        records=involved(account, found),
        row=account.book_rows.filter(key=found.subject, current=True).first()
        if about_row
        else None,
        candidates=rows_for(account, found.refs[0]) if lacks_row else [],
        operators=operators(account),
        steps=[_step(found, note) for note in found.notes.order_by("-id")],
    )


def _step(found: Break, note: BreakNote) -> Step:
    # a person's words stay as typed
    text = note.text if note.actor else sentence(note.text, found.refs)
    return Step(note.at, words(note.action.replace("write_off", "write-off")), note.actor, text)


urlpatterns = [
    path("a/<slug:slug>/breaks/list/", breaks, name="breaks"),
    path("a/<slug:slug>/breaks/export.csv", export_breaks, name="export_breaks"),
    path("a/<slug:slug>/breaks/<int:pk>/", one_break, name="break"),
]
