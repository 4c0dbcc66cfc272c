"""Kraken's trades."""

from django.db.models import Q, QuerySet
from rest_framework import serializers

from settlement.batches.models import Batch, BatchTrade
from settlement.lists.csv_export import named
from settlement.lists.filters import BatchId, Filters
from settlement.lists.listing import Listing
from settlement.mirror.models import Trade, TradeQuerySet

# The ordering for one batch's trades. Both the trades and the ids that a batch names are indexed by
# trade id, so even a large batch needs no sort. By time, the first page of an old batch would pass
# over every later trade.
BY_TRADE_ID = ("trade_id", "version")


def in_batch(batch: Batch) -> Q:
    return Q(trade_id__in=BatchTrade.objects.filter(batch=batch).values("trade_id"))


def touching(asset: str) -> Q:
    return Q(base=asset) | Q(quote=asset) | Q(fee_asset=asset)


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
        return trades.filter(in_batch(batch))

    def filter_revisions(self, trades: TradeQuerySet, which: str) -> QuerySet[Trade]:
        return trades if which == "all" else trades.current()


class TradePageFilters(TradeFilters):
    asset = serializers.CharField()

    def filter_asset(self, trades: QuerySet[Trade], asset: str) -> QuerySet[Trade]:
        return trades.filter(touching(asset))


TRADES = Listing(
    rows=lambda reader: reader.account.trades.all(),
    ordering=("-executed_at", "-id"),
    ordering_by_filter={"batch": BY_TRADE_ID},
    filters=TradeFilters,
    page_filters=TradePageFilters,
    columns=named(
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
    ),
)
