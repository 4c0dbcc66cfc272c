from datetime import timedelta

from django.conf import settings
from django.db.models import Case, Q, QuerySet, Value, When
from django.urls import path
from django.utils import timezone
from rest_framework import serializers

from accounts.models import Account, Role
from settlement.api.shapes import Filters, Output
from settlement.api.views import ListView
from settlement.jobs.registry import kinds
from settlement.mirror.models import Feed, Source

STATES = ("fresh", "stale", "refused", "unread")
_POLLED_BY = {
    Source.REFERENCE: "mirror.reference",
    Source.KEY: "mirror.key",
    Source.PRIME_TRADES: "mirror.prime",
    Source.SPOT_TRADES: "mirror.spot_trades",
    Source.LEDGER: "mirror.ledger",
    Source.BALANCES: "mirror.balances",
    Source.DEPOSITS: "mirror.deposits",
    Source.WITHDRAWALS: "mirror.withdrawals",
    Source.BATCH_LIST: "batches.list",
    Source.BATCHES: "batches.follow",
}


def feeds_with_state(account: Account) -> QuerySet[Feed]:
    """A feed is stale once its next poll is more than the grace period late."""
    latest_due = timezone.now() - timedelta(seconds=settings.GRACE_SECONDS)
    late = Q()
    for source, job in _POLLED_BY.items():
        late |= Q(source=source, complete_until__lt=latest_due - timedelta(seconds=kinds()[job].every_seconds))
    state = Case(
        When(~Q(refusal=""), then=Value("refused")),
        When(complete_until=None, then=Value("unread")),
        When(late, then=Value("stale")),
        default=Value("fresh"),
    )
    return Feed.objects.filter(Q(account=account) | Q(account=None)).annotate(state=state)


class FeedSerializer(Output):
    state = serializers.ChoiceField(STATES)

    class Meta:
        model = Feed
        fields = ("source", "wallet", "state", "complete_from", "complete_until", "refusal")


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
        return feeds_with_state(self.account)


urlpatterns = [path("accounts/<slug:slug>/feeds/", Feeds.as_view())]
