from django.db.models import QuerySet
from django.urls import path
from django.utils import timezone
from rest_framework import serializers

from accounts.models import Role
from settlement.api.serializers import Output, Shape
from settlement.api.views import ListView
from settlement.lists.filters import Filters
from settlement.mirror.freshness import STATES, feeds_with_state
from settlement.mirror.models import Feed, Source


class BackfillProgress(Shape):
    state = serializers.CharField(
        help_text="ordering, waiting, loading, done, or paging where no export could be had.",
    )
    rows = serializers.IntegerField(help_text="Loaded so far.")
    detail = serializers.CharField()


class FeedSerializer(Output):
    state = serializers.ChoiceField(STATES)
    backfill = BackfillProgress(allow_null=True)

    class Meta:
        model = Feed
        fields = (
            "source",
            "wallet",
            "state",
            "complete_from",
            "complete_until",
            "refusal",
            "backfill",
        )


class FeedFilters(Filters):
    source = serializers.ChoiceField(Source.choices)  # type: ignore[assignment]
    state = serializers.ChoiceField(STATES)


class Feeds(ListView):
    """How far each source has been read from Kraken."""

    roles = {"GET": Role.VIEWER}
    serializer_class = FeedSerializer
    filters = FeedFilters
    ordering = ("source", "id")

    def get_queryset(self) -> QuerySet[Feed]:
        return feeds_with_state([self.account], timezone.now())


urlpatterns = [path("accounts/<slug:slug>/feeds/", Feeds.as_view())]
