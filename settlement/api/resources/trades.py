from collections.abc import Sequence

from django.db.models import QuerySet
from django.urls import path
from rest_framework import serializers

from accounts.models import Role
from settlement.api.serializers import BatchId, Filters, Output
from settlement.api.views import ListView
from settlement.batches.models import Batch, BatchTrade
from settlement.mirror.models import Trade


class TradeSerializer(Output):
    class Meta:
        model = Trade
        fields = (
            "trade_id",
            "source",
            "revision",
            "superseded",
            "status",
            "order_id",
            "symbol",
            "base",
            "quote",
            "asset_kind",
            "side",
            "quantity",
            "price",
            "amount",
            "fee",
            "fee_asset",
            "margin",
            "executed_at",
            "revised_at",
            "extra",
        )


class TradeFilters(Filters):
    batch = BatchId(help_text="Kraken's id of a batch that names the trade.")
    source = serializers.ChoiceField(["prime", "spot"])  # type: ignore[assignment]
    trade_id = serializers.CharField()
    order_id = serializers.CharField()
    side = serializers.ChoiceField(["buy", "sell"])
    base = serializers.CharField()
    quote = serializers.CharField()
    since = serializers.DateTimeField(source="executed_at__gte", help_text="Executed at or after.")
    until = serializers.DateTimeField(source="executed_at__lt", help_text="Executed before.")
    revisions = serializers.ChoiceField(["current", "all"], default="current")

    def filter_batch(self, trades: QuerySet[Trade], batch: Batch) -> QuerySet[Trade]:
        return trades.filter(trade_id__in=BatchTrade.objects.filter(batch=batch).values("trade_id"))

    def filter_revisions(self, trades: QuerySet[Trade], which: str) -> QuerySet[Trade]:
        return trades if which == "all" else trades.filter(superseded=False)


class Trades(ListView):
    """Prime and Spot trades, newest first. A batch's are in the order of their ids."""

    roles = {"GET": Role.VIEWER}
    serializer_class = TradeSerializer
    filters = TradeFilters
    ordering: Sequence[str] = ("-executed_at", "-id")

    def get_queryset(self) -> QuerySet[Trade]:
        # by time, an old batch's first page would pass over every later trade
        if "batch" in self.request.query_params:
            self.ordering = ("trade_id", "version")
        return self.account.trades.all()


urlpatterns = [path("accounts/<slug:slug>/trades/", Trades.as_view())]
