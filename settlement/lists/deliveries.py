"""What was sent, and what is still owed, to webhooks and alert channels."""

from rest_framework import serializers

from settlement.events import deliveries
from settlement.events.models import Delivery
from settlement.lists.filters import Filters
from settlement.lists.listing import Listing


class DeliveryFilters(Filters):
    destination = serializers.IntegerField(
        source="destination_id",
        min_value=0,
        max_value=2**63 - 1,
    )
    state = serializers.ChoiceField(Delivery.State.choices)
    type = serializers.CharField(source="event__type")
    position = serializers.IntegerField(source="event__position", min_value=0, max_value=2**63 - 1)


DELIVERIES = Listing(
    rows=lambda reader: deliveries.delivery_log(actor=reader.actor),
    filters=DeliveryFilters,
)
