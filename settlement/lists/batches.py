"""Settlement batches."""

from typing import Any

from django.db.models import Prefetch, QuerySet
from rest_framework import serializers

from kraken_gateway.records import ASSET_KINDS
from settlement.batches.models import Batch, Leg
from settlement.batches.statuses import BatchStatus, LegStatus
from settlement.lists.filters import Filters
from settlement.lists.listing import Listing
from settlement.reconcile.models import EntryLink

_STATUSES = (
    BatchStatus.UNSETTLED,
    BatchStatus.PARTIALLY_SETTLED,
    BatchStatus.SETTLED,
    BatchStatus.COMPLETED,
)


class BatchFilters(Filters):
    status = serializers.CharField(help_text="As Kraken spells it.")
    asset_kind = serializers.ChoiceField(ASSET_KINDS)
    confirmed = serializers.BooleanField()
    trade_id = serializers.CharField(help_text="A trade that the batch names.")
    since = serializers.DateTimeField(source="created_at__gte", help_text="Created at or after.")
    until = serializers.DateTimeField(source="created_at__lt", help_text="Created before.")

    def validate_status(self, status: str) -> str:
        """A status that Kraken has newly invented is as good as a documented one."""
        if status in _STATUSES or self.reader.account.batches.filter(status=status).exists():
            return status
        known = ", ".join(_STATUSES)
        raise serializers.ValidationError(f'"{status}" is not a status. Known: {known}.')

    def filter_trade_id(self, batches: QuerySet[Batch], trade_id: str) -> QuerySet[Batch]:
        return batches.filter(named_trades__trade_id=trade_id)


def _with_legs(batches: QuerySet[Batch]) -> QuerySet[Batch]:
    links: Any = Prefetch(
        "entry_links",
        EntryLink.objects.select_related("entry").order_by("entry__time", "entry"),
    )
    legs = Leg.objects.exclude(status=LegStatus.REMOVED).prefetch_related("transfers", links)
    return batches.prefetch_related(Prefetch("legs", legs), "account__schedules")


BATCHES = Listing(
    rows=lambda reader: reader.account.batches.all(),
    details=_with_legs,
    ordering=("-created_at", "-id"),
    filters=BatchFilters,
)
