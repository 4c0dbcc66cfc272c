"""Batches, one batch, and one leg."""

from datetime import timedelta

from django.db.models import Q
from django.http import HttpResponse
from django.shortcuts import get_object_or_404
from django.urls import path
from django.utils import timezone

from kraken_gateway.records import ASSET_KINDS
from settlement.batches.models import Batch
from settlement.batches.statuses import BatchStatus
from settlement.dashboard.base.navigation import Entry
from settlement.dashboard.base.paging import paginate
from settlement.dashboard.base.views import Visit, action, page
from settlement.dashboard.presenters.legs import instructions, legs, progress_of, waits_for
from settlement.dashboard.presenters.timeline import batch_timeline
from settlement.instructions.models import UNFINISHED, Instruction
from settlement.instructions.requests import request_batch
from settlement.lists.batches import BATCHES
from settlement.lists.trades import BY_TRADE_ID, in_batch, touching
from settlement.reconcile.models import Break

REQUESTS_SHOWN_FOR = timedelta(minutes=15)
BREAKS_SHOWN = 10


@page
def batches(visit: Visit) -> HttpResponse:
    recent = Q(state__in=UNFINISHED) | Q(finished_at__gte=timezone.now() - REQUESTS_SHOWN_FOR)
    requests = visit.account.instructions.filter(recent, kind=Instruction.Kind.CREATE_BATCH)
    with_legs = BATCHES.rows(visit).prefetch_related("legs")
    return visit.render(
        "dashboard/batches.html",
        batches=paginate(visit.request, with_legs, *BATCHES.ordering),
        requests=requests.select_related("requested_by").order_by("-id")[:3],
        kinds=ASSET_KINDS,
    )


@action
def create(visit: Visit) -> HttpResponse:
    request_batch(
        actor=visit.actor,
        account=visit.account,
        asset_kind=visit.request.POST.get("asset_kind", ""),
    )
    visit.done("The batch is requested. Creating it moves no money.")
    return visit.redirect("batches")


@page
def batch(visit: Visit, pk: int) -> HttpResponse:
    found = get_object_or_404(visit.account.batches, pk=pk)
    its_legs = progress_of(visit.actor, legs().filter(batch=found).order_by("-direction", "asset"))
    breaks = visit.account.breaks.filter(status=Break.Status.OPEN, batch=found.kraken_id)
    return visit.render(
        "dashboard/batch.html",
        batch=found,
        legs=its_legs,
        stages=_stages(found),
        waits_for=waits_for(found, its_legs),
        requestable=[one for one in its_legs if one.ready and one.operator],
        approvable=[one for one in its_legs if one.decision and one.decision.may_decide],
        breaks=breaks.order_by("-id")[:BREAKS_SHOWN],
        steps=batch_timeline(found),
    )


@page
def leg(visit: Visit, batch_pk: int, pk: int) -> HttpResponse:
    found = get_object_or_404(legs(), batch__account=visit.account, batch=batch_pk, pk=pk)
    trades = visit.account.trades.current().filter(in_batch(found.batch), touching(found.asset))
    return visit.render(
        "dashboard/leg.html",
        leg=found,
        batch=found.batch,
        legs=progress_of(visit.actor, [found]),
        links=found.entry_links.select_related("entry").order_by("entry__time"),
        payments=instructions().filter(leg=found).order_by("-id"),
        trades=paginate(visit.request, trades, *BY_TRADE_ID),
    )


def _stages(batch: Batch) -> list[tuple[str, str]]:
    """Each stage of a batch's life: done, next or later."""
    reached = {
        "Created": True,
        "Confirmed": batch.confirmed,
        "Settled": batch.status in (BatchStatus.SETTLED, BatchStatus.COMPLETED),
        "Completed": batch.status == BatchStatus.COMPLETED,
    }
    upcoming = next((name for name, done in reached.items() if not done), None)
    return [
        (f"{name.removesuffix('ed')}ing", "next")
        if name == upcoming
        else (name, "done" if done else "later")
        for name, done in reached.items()
    ]


urlpatterns = [
    path("a/<slug:slug>/batches/", batches, name="batches"),
    path("a/<slug:slug>/batches/create/", create, name="create_batch"),
    path("a/<slug:slug>/batches/<int:pk>/", batch, name="batch"),
    path("a/<slug:slug>/batches/<int:batch_pk>/legs/<int:pk>/", leg, name="leg"),
]
navigation = [Entry("Batches", "batches", icon="batches", order=20)]
