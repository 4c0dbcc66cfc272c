from django.db.models import Q, QuerySet
from django.urls import path
from rest_framework import serializers

from settlement.api.serializers import Output
from settlement.api.views import ANYONE, ListView
from settlement.events.feed import events_for
from settlement.events.models import Event
from settlement.lists.filters import Filters


class EventSerializer(Output):
    position = serializers.IntegerField(
        help_text="Keep the last one handled, and pass it as `after` to resume.",
    )
    timestamp = serializers.DateTimeField(source="at")
    account = serializers.CharField(
        source="account_slug",
        help_text="Empty for an event of the whole service.",
    )

    class Meta:
        model = Event
        fields = ("position", "type", "timestamp", "account", "subject", "summary", "data")


class EventFilters(Filters):
    after = serializers.IntegerField(
        source="position__gt",
        min_value=0,
        max_value=2**63 - 1,
        help_text="A position.",
    )
    account = serializers.CharField(source="account__slug")
    type = serializers.CharField(
        max_length=2000,
        help_text="Types or families, such as `leg.settled,break.*`.",
    )
    subject = serializers.CharField()
    since = serializers.DateTimeField(source="at__gte")
    until = serializers.DateTimeField(source="at__lt")

    def filter_type(self, events: QuerySet[Event], types: str) -> QuerySet[Event]:
        wanted = Q()
        for name in map(str.strip, types.split(",")):
            wanted |= (
                Q(type__startswith=name.removesuffix("*")) if name.endswith(".*") else Q(type=name)
            )
        return events.filter(wanted)


class Events(ListView):
    """What happened in the accounts that the caller may see, by position.

    No event appears behind one already read.
    """

    roles = {"GET": ANYONE}
    serializer_class = EventSerializer
    filters = EventFilters
    ordering = ("position",)

    def get_queryset(self) -> QuerySet[Event]:
        return events_for(self.actor)


urlpatterns = [path("events/", Events.as_view())]
