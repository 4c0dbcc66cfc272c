from django.db.models import QuerySet
from django.urls import path
from drf_spectacular.utils import extend_schema
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from accounts.models import Role
from settlement.api.resources.webhooks import (
    DestinationChange,
    DestinationFilters,
    DestinationSerializer,
    OneDestination,
    delivery_routes,
)
from settlement.api.views import ListView
from settlement.events.catalogue import TOPICS
from settlement.events.destinations import add_channel, channels
from settlement.events.models import Destination

KINDS = [Destination.Kind.EMAIL.value, Destination.Kind.SLACK.value]


class ChannelSerializer(DestinationSerializer):
    kind = serializers.ChoiceField(KINDS)
    topics = serializers.ListField(source="wanted", child=serializers.CharField())

    class Meta(DestinationSerializer.Meta):
        fields = (*DestinationSerializer.Meta.fields, "kind", "recipients", "topics")


class ChannelChange(DestinationChange):
    recipients = serializers.ListField(required=False, child=serializers.EmailField())
    topics = serializers.ListField(
        source="wanted",
        required=False,
        child=serializers.ChoiceField(list(TOPICS)),
        help_text="Empty for all.",
    )


class NewChannel(ChannelChange):
    name = serializers.CharField(max_length=100)
    kind = serializers.ChoiceField(KINDS)


class ChannelFilters(DestinationFilters):
    kind = serializers.ChoiceField(KINDS)


class Channels(ListView):
    """Where alerts go."""

    roles = {"GET": Role.ADMIN, "POST": Role.ADMIN}
    serializer_class = ChannelSerializer
    filters = ChannelFilters

    def get_queryset(self) -> QuerySet[Destination]:
        return channels(actor=self.actor)

    @extend_schema(request=NewChannel, responses={201: ChannelSerializer})
    def post(self, request: Request) -> Response:
        """Send alerts from now on.

        An email channel takes `recipients`, and a Slack-style one a `url`.
        """
        return self.show(add_channel(actor=self.actor, **self.read(NewChannel)), 201)


class OneChannel(OneDestination):
    among = staticmethod(channels)
    serializer_class = ChannelSerializer

    @extend_schema(request=ChannelChange)
    def patch(self, request: Request, pk: int) -> Response:
        """Only what is given changes."""
        return self.change(ChannelChange)


urlpatterns = [
    path("alerts/", Channels.as_view()),
    path("alerts/<int:pk>/", OneChannel.as_view()),
    *delivery_routes("alerts", among=channels),
]
