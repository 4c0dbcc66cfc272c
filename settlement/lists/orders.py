"""Orders, the instructions that placed or cancelled them, and Futures fills."""

from django.db.models import QuerySet
from rest_framework import serializers

from settlement.instructions.models import Instruction
from settlement.lists.filters import Filters
from settlement.lists.instructions import INSTRUCTIONS
from settlement.lists.listing import Listing
from settlement.orders.models import Order, Venue

ORDER_KINDS = {
    Instruction.Kind.SPOT_ORDERS: "Spot orders",
    Instruction.Kind.CANCEL_ORDERS: "Spot cancels",
    Instruction.Kind.FUTURES_BATCH: "Futures",
}


class OrderFilters(Filters):
    venue = serializers.ChoiceField(Venue.choices)
    instruction = serializers.IntegerField(
        source="instruction_id",
        min_value=0,
        max_value=2**63 - 1,
    )
    symbol = serializers.CharField()
    order_id = serializers.CharField()
    client_id = serializers.CharField()
    placement = serializers.ChoiceField(Order.Placement.choices)
    live = serializers.BooleanField()


class FuturesFillFilters(Filters):
    symbol = serializers.CharField()
    order_id = serializers.CharField()
    since = serializers.DateTimeField(source="time__gte", help_text="At or after.")
    until = serializers.DateTimeField(source="time__lt", help_text="Before.")


class OrderBatchFilters(Filters):
    kind = serializers.ChoiceField(list(ORDER_KINDS.items()))
    order_id = serializers.CharField()

    def filter_order_id(self, rows: QuerySet[Instruction], order_id: str) -> QuerySet[Instruction]:
        return rows.filter(pk__in=Order.objects.filter(order_id=order_id).values("instruction_id"))


ORDERS = Listing(
    rows=lambda reader: reader.account.orders.all(),
    details=lambda rows: rows.select_related("parent"),
    filters=OrderFilters,
)
ORDER_BATCHES = Listing(
    rows=lambda reader: INSTRUCTIONS.rows(reader).filter(kind__in=ORDER_KINDS),
    filters=OrderBatchFilters,
)
FUTURES_FILLS = Listing(
    rows=lambda reader: reader.account.futures_fills.all(),
    ordering=("-time", "-id"),
    filters=FuturesFillFilters,
)
