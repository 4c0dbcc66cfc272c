from typing import Any

from django.db.models import QuerySet
from django.urls import path
from drf_spectacular.utils import extend_schema
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from accounts.models import Role
from settlement.api.resources.instructions import InstructionSerializer
from settlement.api.resources.ledger import LedgerEntrySerializer
from settlement.api.serializers import Amount, Input, Output, Shape
from settlement.api.views import ApiView, ListView
from settlement.instructions.kinds.orders.futures_requests import request_futures_batch
from settlement.instructions.kinds.orders.parser import parse_futures_steps, parse_orders
from settlement.instructions.kinds.orders.requests import request_cancel, request_spot_orders
from settlement.lists.orders import FUTURES_FILLS, ORDERS
from settlement.orders.fills import fills_of
from settlement.orders.futures import latest_positions
from settlement.orders.models import FuturesFill, FuturesPosition, Order, OrderFeed


class NewOrders(Input):
    pair = serializers.CharField(max_length=100, help_text="In any of Kraken's spellings.")
    orders = serializers.ListField(
        child=serializers.DictField(),
        min_length=1,
        help_text=(
            "Each has `side`, `order_type` and `quantity`."
            " The manual's page on orders lists the other fields."
        ),
    )


class OrderInstructions(Shape):
    instructions = InstructionSerializer(many=True, help_text="One for each run of 15 orders.")


class OrdersToCancel(Input):
    order_ids = serializers.ListField(
        child=serializers.CharField(),
        min_length=1,
        help_text="Kraken's; at most 50.",
    )


class NewFuturesBatch(Input):
    instructions = serializers.ListField(
        child=serializers.DictField(),
        min_length=1,
        help_text=(
            "Each has an `action`: send, edit or cancel."
            " The manual's page on orders lists their fields."
        ),
    )


class OrderFill(Shape):
    fill_id = serializers.CharField(help_text="On Spot, the trade's id.")
    time = serializers.DateTimeField()
    quantity = Amount()
    price = Amount(allow_null=True)
    ledger_entries = LedgerEntrySerializer(many=True)


class OrderSerializer(Output):
    instruction = serializers.IntegerField(source="instruction_id")
    spawned_by = serializers.CharField(
        source="parent.order_id",
        allow_null=True,
        help_text="For a conditional close, the order that spawned it.",
    )
    terms = serializers.DictField(help_text="The whole order, as requested.")
    fills = OrderFill(many=True)

    class Meta:
        model = Order
        fields = (
            "id",
            "instruction",
            "venue",
            "symbol",
            "side",
            "order_type",
            "quantity",
            "terms",
            "client_id",
            "userref",
            "order_id",
            "spawned_by",
            "placement",
            "reason",
            "status",
            "live",
            "filled",
            "fills",
            "created_at",
            "changed_at",
        )


class Orders(ListView):
    """The service's Spot and Futures orders, newest first, with their fills and ledger entries."""

    roles = {"GET": Role.VIEWER, "POST": Role.OPERATOR}
    atomic = False
    serializer_class = OrderSerializer
    listing = ORDERS

    def paginate_queryset(self, queryset: Any) -> list[Any]:
        page = list(super().paginate_queryset(queryset) or [])
        fills = fills_of(self.account, page)
        for order in page:
            order.fills = fills[order.pk]
        return page

    @extend_schema(request=NewOrders, responses={201: OrderInstructions})
    def post(self, request: Request, slug: str) -> Response:
        """Ask for Spot orders on one pair.

        Kraken validates them, and the instructions then await approval.
        """
        body = self.read(NewOrders)
        orders = parse_orders(body["orders"])
        made = request_spot_orders(
            actor=self.actor,
            account=self.account,
            pair=body["pair"],
            orders=orders,
        )
        return Response(OrderInstructions({"instructions": made}).data, 201)


class CancelOrders(ApiView):
    """Cancel Spot orders. This needs no approval."""

    roles = {"POST": Role.OPERATOR}
    serializer_class = InstructionSerializer

    @extend_schema(request=OrdersToCancel, responses={201: InstructionSerializer})
    def post(self, request: Request, slug: str) -> Response:
        return self.show(
            request_cancel(actor=self.actor, account=self.account, **self.read(OrdersToCancel)),
            201,
        )


class FuturesBatches(ApiView):
    """Ask to send, edit and cancel Futures orders in one batch. The instruction awaits approval."""

    roles = {"POST": Role.OPERATOR}
    atomic = False
    serializer_class = InstructionSerializer

    @extend_schema(request=NewFuturesBatch, responses={201: InstructionSerializer})
    def post(self, request: Request, slug: str) -> Response:
        steps = parse_futures_steps(self.read(NewFuturesBatch)["instructions"])
        return self.show(
            request_futures_batch(actor=self.actor, account=self.account, steps=steps),
            201,
        )


class FuturesFillSerializer(Output):
    class Meta:
        model = FuturesFill
        fields = (
            "fill_id",
            "order_id",
            "client_id",
            "symbol",
            "side",
            "size",
            "price",
            "fill_type",
            "time",
        )


class FuturesFills(ListView):
    """All of the account's Futures fills, whoever placed the order, newest first."""

    roles = {"GET": Role.VIEWER}
    serializer_class = FuturesFillSerializer
    listing = FUTURES_FILLS


class FuturesPositionSerializer(Output):
    class Meta:
        model = FuturesPosition
        fields = ("symbol", "size", "price", "seen_at")


class FuturesPositions(ListView):
    """Open Futures positions. A short one has a negative size."""

    roles = {"GET": Role.VIEWER}
    serializer_class = FuturesPositionSerializer
    ordering = ("symbol",)

    def get_queryset(self) -> QuerySet[FuturesPosition]:
        return latest_positions(self.account).exclude(size=0)


class OrderFeedSerializer(Output):
    class Meta:
        model = OrderFeed
        fields = ("venue", "complete_until", "refusal")


class OrderFeeds(ListView):
    """When each venue's orders were last read, and why Kraken refuses to show them, if it does."""

    roles = {"GET": Role.VIEWER}
    serializer_class = OrderFeedSerializer
    ordering = ("venue",)

    def get_queryset(self) -> QuerySet[OrderFeed]:
        return self.account.order_feeds.all()


urlpatterns = [
    path("accounts/<slug:slug>/orders/", Orders.as_view()),
    path("accounts/<slug:slug>/orders/cancel/", CancelOrders.as_view()),
    path("accounts/<slug:slug>/orders/feeds/", OrderFeeds.as_view()),
    path("accounts/<slug:slug>/futures/batches/", FuturesBatches.as_view()),
    path("accounts/<slug:slug>/futures/fills/", FuturesFills.as_view()),
    path("accounts/<slug:slug>/futures/positions/", FuturesPositions.as_view()),
]
