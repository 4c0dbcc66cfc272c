"""Acting on one break, on several or on a group.

Each action is confirmed, and holds only for the figures shown.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from django.http import HttpResponse, QueryDict
from django.shortcuts import redirect
from django.urls import path, reverse

from accounts.errors import BadInput, Refusal
from accounts.models import Role
from settlement.dashboard.auth.totp import asks_for_code
from settlement.dashboard.base.views import Visit, form_page
from settlement.dashboard.presenters.breaks import operators
from settlement.lists.breaks import BREAKS, DECIDED, PAGE_STATUSES
from settlement.reconcile.breaks import workflow
from settlement.reconcile.models import Reason
from settlement.reconcile.selectors import grouped

SAMPLE = 20  # of a group's breaks


@dataclass(frozen=True)
class Verb:
    name: str
    use_case: Callable[..., int]
    label: str
    done: str
    consequence: str
    fields: tuple[str, ...] = ("text",)
    needs_text: bool = False
    role: str = Role.OPERATOR


VERBS = (
    Verb(
        "assign",
        workflow.assign,
        "Assign",
        "Assigned {}.",
        "The break stays as it is.",
        fields=("assignee",),
    ),
    Verb(
        "comment",
        workflow.comment,
        "Comment",
        "Commented on {}.",
        "A comment is kept for good.",
        needs_text=True,
    ),
    Verb(
        "resolve",
        workflow.resolve,
        "Resolve",
        "Resolved {}. The data still disagrees.",
        (
            "A break that waits for a record or a correction reopens after 3 days,"
            " unless the data agrees by then."
        ),
        fields=("reason", "text"),
    ),
    Verb(
        "reopen",
        workflow.reopen,
        "Reopen",
        "Reopened {}.",
        "Its resolution or write-off no longer counts.",
    ),
    Verb(
        "request_write_off",
        workflow.request_write_off,
        "Request write-off",
        "Requested a write-off of {}. Someone else must approve it.",
        "Someone else must approve. The request lapses if the figures change.",
        needs_text=True,
    ),
    Verb(
        "approve_write_off",
        workflow.approve_write_off,
        "Approve write-off",
        "Wrote off {}. No money moved.",
        "The firm accepts this difference. No money moves.",
        role=Role.APPROVER,
    ),
    Verb(
        "decline_write_off",
        workflow.decline_write_off,
        "Decline write-off",
        "Declined the write-off of {}.",
        "The break stays open.",
        role=Role.APPROVER,
    ),
)


def act(visit: Visit, verb: Verb) -> HttpResponse:
    visit.actor.require(verb.role, visit.account)
    if visit.request.method != "POST":
        return _confirmation(visit, verb, visit.request.GET)
    sent = visit.request.POST
    selection = _selection(visit, sent)
    try:
        if not selection.digests:
            raise BadInput("invalid", "Look at the figures, then confirm.")
        count = verb.use_case(
            actor=visit.actor,
            selection=selection,
            **{name: sent.get(name, "") for name in verb.fields},
        )
    except Refusal as refusal:
        visit.refused(refusal)
        return _confirmation(visit, verb, sent, refusal.status)
    visit.done(verb.done.format("1 break" if count == 1 else f"{count:,} breaks"))
    return redirect(_origin(visit, sent, selection))


def _selection(visit: Visit, data: QueryDict) -> workflow.Selection:
    ids, group = data.getlist("id"), data.get("group", "")
    if bool(ids) == bool(group) or not all(re.fullmatch("[0-9]{1,18}", one) for one in ids):
        raise BadInput("invalid_selection", "Tick the breaks to act on, or choose a group.")
    return workflow.Selection(
        account=visit.account,
        ids=list(map(int, ids)),
        group=group,
        digests=data.getlist("digest"),
    )


def _confirmation(visit: Visit, verb: Verb, data: QueryDict, status: int = 200) -> HttpResponse:
    selection = _selection(visit, data)
    chosen = BREAKS.rows(visit).exclude(PAGE_STATUSES["waiting"]).order_by("-id")
    shown: dict[str, Any]
    if selection.group:
        chosen = chosen.filter(
            DECIDED if verb.name == "reopen" else PAGE_STATUSES["open"],
            group=selection.group,
        )
        # The digest is read first, so that a change before the sample is read cannot pass for seen.
        shown = {"group": next(iter(grouped(chosen)), None), "rows": list(chosen[:SAMPLE])}
    else:
        shown = {"rows": list(chosen.filter(pk__in=selection.ids))}
    return visit.render(
        "dashboard/breaks/confirm.html",
        status=status,
        verb=verb,
        sent=data,
        origin=_origin(visit, data, selection),
        reasons=[Reason(reason) for reason in workflow.PEOPLES_REASONS],
        operators=operators(visit.account),
        **shown,
    )


def _origin(visit: Visit, data: QueryDict, selection: workflow.Selection) -> str:
    """Where to go back to: the filtered list, or else the one break, or else the overview."""
    if "list" in data:
        return reverse("breaks", args=[visit.slug], query=QueryDict(data.get("list")))
    if len(selection.ids) == 1:
        return reverse("break", args=[visit.slug, selection.ids[0]])
    return reverse("break_overview", args=[visit.slug])


urlpatterns = [
    path(
        f"a/<slug:slug>/breaks/{verb.name.replace('_', '-')}/",
        form_page(asks_for_code(act) if verb.name == "approve_write_off" else act),
        {"verb": verb},
        name=f"breaks_{verb.name}",
    )
    for verb in VERBS
]
