"""Requesting and approving a batch's legs, after a confirmation.

Each acts only on the figures that it showed.
"""

from django.db import transaction
from django.http import HttpResponse
from django.shortcuts import get_object_or_404
from django.urls import path

from accounts.errors import BadInput, Conflict, Refusal
from accounts.models import Role
from settlement.batches.models import Batch
from settlement.dashboard.auth.totp import asks_for_code
from settlement.dashboard.base.approving import approve_and_tell
from settlement.dashboard.base.views import Visit, form_page
from settlement.dashboard.presenters.amounts import sentence
from settlement.dashboard.presenters.legs import (
    LegProgress,
    fingerprint,
    instructions,
    legs,
    progress_of,
)
from settlement.instructions.requests import request_payment


@form_page
def request_legs(visit: Visit, pk: int) -> HttpResponse:
    """All ready legs, or the one in `?asset=`. Only a single leg can be given an override."""
    batch = get_object_or_404(visit.account.batches, pk=pk)
    visit.actor.require(Role.OPERATOR, visit.account)
    single, status = "asset" in visit.request.GET, 200
    reason = visit.request.POST.get("override_reason", "") if single else ""
    if visit.request.method == "POST":
        try:
            count = _request_shown(visit, batch, reason)
        except Refusal as refusal:
            visit.refused(refusal)
            status = refusal.status
        else:
            visit.done(f"Requested {_payments(count)}. No money moves until someone else approves.")
            return visit.redirect("batch", pk)
    offered = [one for one in _chosen(visit, batch) if one.ready or (single and one.overridable)]
    override = any(one.overridable for one in offered)
    return visit.render(
        "dashboard/confirm_request.html",
        status=status,
        batch=batch,
        legs=offered,
        override=override,
        reason=reason,
    )


@form_page
@asks_for_code
def approve_legs(visit: Visit, pk: int) -> HttpResponse:
    batch = get_object_or_404(visit.account.batches, pk=pk)
    visit.actor.require(Role.APPROVER, visit.account)
    if visit.request.method == "POST":
        _approve_shown(visit, batch)
        return visit.redirect("batch", pk)
    offered = [one for one in _chosen(visit, batch) if one.decision and one.decision.may_decide]
    return visit.render("dashboard/confirm_approval.html", batch=batch, legs=offered)


def _chosen(visit: Visit, batch: Batch) -> list[LegProgress]:
    found = legs().filter(batch=batch)
    asset = visit.request.GET.get("asset")
    return progress_of(visit.actor, found if asset is None else found.filter(asset=asset))


@transaction.atomic
def _request_shown(visit: Visit, batch: Batch, reason: str) -> int:
    """Request all of the legs that were shown, or none of them.

    Each stored instruction is compared with the figures that were shown, so a figure cannot change
    unseen between the confirmation and the request.
    """
    shown = visit.request.POST.getlist("shown")
    if not shown or (reason and len(shown) > 1):
        raise BadInput("invalid", "Choose the legs to request, and only one for an override.")
    for seen, _, asset in (value.partition(":") for value in shown):
        made = request_payment(
            actor=visit.actor,
            account=visit.account,
            batch_id=batch.kraken_id,
            asset=asset,
            override_reason=reason,
        )
        if fingerprint(made.figures) != seen:
            message = (
                f"The {asset} leg has changed since you saw it, so nothing was requested."
                " Check the new figures."
            )
            raise Conflict("figures_moved", message)
    return len(shown)


def _approve_shown(visit: Visit, batch: Batch) -> None:
    """Approve the payments one by one, since a refusal may void its instruction.

    An instruction's figures never change, so its id is enough to say what was shown.
    """
    shown = visit.request.POST.getlist("instruction")
    chosen = [
        one
        for one in instructions().filter(leg__batch=batch).order_by("id")
        if str(one.pk) in shown
    ]
    if not chosen:
        raise BadInput("invalid", "Choose the payments to approve.")
    for instruction in chosen:
        try:
            approve_and_tell(visit, instruction)
        except Conflict as refusal:
            visit.refused(
                Conflict(refusal.code, sentence(f"Not approved: {instruction.summary}. {refusal}")),
            )


def _payments(count: int) -> str:
    return "1 payment" if count == 1 else f"{count} payments"


urlpatterns = [
    path("a/<slug:slug>/batches/<int:pk>/request/", request_legs, name="request_legs"),
    path("a/<slug:slug>/batches/<int:pk>/approve/", approve_legs, name="approve_legs"),
]
