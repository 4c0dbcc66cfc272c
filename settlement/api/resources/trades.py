from django.urls import path

from accounts.models import Role
from settlement.api.serializers import Output
from settlement.api.views import ListView
from settlement.lists.trades import TRADES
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


class Trades(ListView):
    """Prime and Spot trades, newest first. A batch's are in the order of their ids."""

    roles = {"GET": Role.VIEWER}
    serializer_class = TradeSerializer
    listing = TRADES


urlpatterns = [path("accounts/<slug:slug>/trades/", Trades.as_view())]
