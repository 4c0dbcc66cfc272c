"""Kraken's ledger entries."""

from django.db.models import QuerySet
from rest_framework import serializers

from settlement.batches.models import Batch
from settlement.lists.csv_export import named
from settlement.lists.filters import BatchId, Filters
from settlement.lists.listing import Listing
from settlement.mirror.models import LedgerEntry
from settlement.reconcile.models import EntryLink


class LedgerFilters(Filters):
    entry_id = serializers.CharField()
    refid = serializers.CharField()
    asset = serializers.CharField()
    wallet = serializers.CharField()
    type = serializers.CharField(help_text="As Kraken spells it.")
    subtype = serializers.CharField()
    batch = BatchId(help_text="Kraken's id of a batch whose legs explain the entry.")
    since = serializers.DateTimeField(source="time__gte", help_text="At or after.")
    until = serializers.DateTimeField(source="time__lt", help_text="Before.")

    def filter_batch(self, entries: QuerySet[LedgerEntry], batch: Batch) -> QuerySet[LedgerEntry]:
        return entries.filter(pk__in=EntryLink.objects.filter(leg__batch=batch).values("entry"))


LEDGER_ENTRIES = Listing(
    rows=lambda reader: reader.account.ledger_entries.all(),
    ordering=("-time", "-id"),
    filters=LedgerFilters,
    columns=named(
        "entry_id",
        "refid",
        "time",
        "type",
        "subtype",
        "asset",
        "wallet",
        "amount",
        "fee",
        "balance",
    ),
)
