"""Kraken's trades, as mirrored."""

from django import forms
from django.db.models import Q, QuerySet
from django.http import HttpResponse, QueryDict
from django.shortcuts import get_object_or_404
from django.urls import path

from accounts.models import Account
from settlement.batches.models import Batch, BatchTrade, Leg
from settlement.dashboard.base.csv_export import export, named
from settlement.dashboard.base.filters import Day, FilterForm, choice
from settlement.dashboard.base.navigation import Entry
from settlement.dashboard.base.paging import paginate
from settlement.dashboard.base.views import Visit, page
from settlement.dashboard.pages.breaks.breaks import naming
from settlement.mirror.models import Evidence, Trade

NEWEST_FIRST = ("-executed_at", "-id")
# Both a batch's names and the trades are indexed by trade id, so this order needs no sort of a
# large batch.
BY_TRADE_ID = ("trade_id", "id")
_COLUMNS = named(
    "trade_id",
    "order_id",
    "source",
    "status",
    "revision",
    "executed_at",
    "symbol",
    "base",
    "quote",
    "side",
    "quantity",
    "price",
    "amount",
    "fee",
    "fee_asset",
)


def current_trades(account: Account) -> QuerySet[Trade]:
    return Trade.objects.filter(account=account, superseded=False)


def in_batch(batch: Batch) -> Q:
    return Q(trade_id__in=BatchTrade.objects.filter(batch=batch).values("trade_id"))


def touching(asset: str) -> Q:
    return Q(base=asset) | Q(quote=asset) | Q(fee_asset=asset)


class TradeFilter(FilterForm):
    asset = choice([])
    side = choice([("buy", "Buy"), ("sell", "Sell")])
    source = choice([("prime", "Prime"), ("spot", "Spot")])
    since = Day("From")
    until = Day("To", end=True)
    batch = forms.CharField(required=False)
    order = forms.CharField(required=False)
    lookups = {"since": "executed_at__gte", "until": "executed_at__lte", "order": "order_id"}
    by_asset = staticmethod(touching)
    by_batch = staticmethod(in_batch)

    def __init__(self, query: QueryDict, account: Account) -> None:
        super().__init__(query)
        self.account = account
        settled = (
            Leg.objects.filter(batch__account=account).order_by().values_list("asset", flat=True)
        )
        self.offer("asset", account.chains.values_list("asset", flat=True).union(settled))

    def clean_batch(self) -> Batch | None:
        kraken_id = self.cleaned_data["batch"]
        batch = self.account.batches.filter(kraken_id=kraken_id).first() if kraken_id else None
        if kraken_id and batch is None:
            raise forms.ValidationError("This account has no such batch.")
        return batch


@page
def trades(visit: Visit) -> HttpResponse:
    form = TradeFilter(visit.request.GET, visit.account)
    rows = form.narrow(current_trades(visit.account))
    order = BY_TRADE_ID if form.cleaned_data.get("batch") else NEWEST_FIRST
    return visit.render(
        "dashboard/trades.html",
        form=form,
        trades=paginate(visit.request, rows, *order),
    )


@page
def export_trades(visit: Visit) -> HttpResponse:
    form = TradeFilter(visit.request.GET, visit.account)
    return export(
        visit,
        "trades",
        form,
        current_trades(visit.account).order_by(*NEWEST_FIRST),
        _COLUMNS,
    )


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
        breaks=naming([account], trade_id),
        evidence=Evidence.objects.defer("body").get(pk=latest.evidence_id),
    )


urlpatterns = [
    path("a/<slug:slug>/trades/", trades, name="trades"),
    path("a/<slug:slug>/trades/export.csv", export_trades, name="export_trades"),
    path("a/<slug:slug>/trades/<int:pk>/", trade, name="trade"),
]
navigation = [Entry("Trades", "trades", icon="trades", order=60)]
