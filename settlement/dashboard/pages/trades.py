"""Kraken's trades, as mirrored."""

from django.http import HttpResponse
from django.shortcuts import get_object_or_404
from django.urls import path

from settlement.batches.models import BatchTrade, Leg
from settlement.dashboard.base.filters import FilterForm
from settlement.dashboard.base.navigation import Entry
from settlement.dashboard.base.views import Visit, page
from settlement.dashboard.presenters.breaks import open_breaks_about
from settlement.lists.trades import TRADES
from settlement.mirror.models import Evidence


class TradeFilterForm(FilterForm):
    listing = TRADES
    shown = ("asset", "side", "source", "since", "until", "batch", "order")
    filter_names = {"order": "order_id"}
    refusals = {"batch": "This account has no such batch."}

    def __init__(self, visit: Visit) -> None:
        super().__init__(visit)
        legs = Leg.objects.filter(batch__account=visit.account).order_by()
        in_ledger = visit.account.chains.values_list("asset", flat=True)
        self.offer("asset", in_ledger.union(legs.values_list("asset", flat=True)))


@page
def trades(visit: Visit) -> HttpResponse:
    form = TradeFilterForm(visit)
    return visit.render("dashboard/trades.html", form=form, trades=form.page())


@page
def export_trades(visit: Visit) -> HttpResponse:
    return TradeFilterForm(visit).export("trades")


@page
def trade(visit: Visit, pk: int) -> HttpResponse:
    account = visit.account
    trade_id = get_object_or_404(account.trades, pk=pk).trade_id
    revisions = list(account.trades.filter(trade_id=trade_id).order_by("superseded", "-version"))
    latest = revisions[0]
    named_by = BatchTrade.objects.filter(account=account, trade_id=trade_id).values("batch")
    assets = {latest.base, latest.quote, latest.fee_asset}
    batches = account.batches.filter(pk__in=named_by).prefetch_related("legs")
    return visit.render(
        "dashboard/trade.html",
        trade=latest,
        revisions=revisions,
        batches=[
            (batch, [leg for leg in batch.legs.all() if leg.asset in assets]) for batch in batches
        ],
        entries=account.ledger_entries.filter(refid=trade_id).order_by("time", "id"),
        breaks=open_breaks_about([account], trade_id),
        evidence=Evidence.objects.defer("body").get(pk=latest.evidence_id),
    )


urlpatterns = [
    path("a/<slug:slug>/trades/", trades, name="trades"),
    path("a/<slug:slug>/trades/export.csv", export_trades, name="export_trades"),
    path("a/<slug:slug>/trades/<int:pk>/", trade, name="trade"),
]
navigation = [Entry("Trades", "trades", icon="trades", order=60)]
