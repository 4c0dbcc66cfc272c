from django.db.models import QuerySet
from django.urls import path
from rest_framework import serializers

from accounts.models import Role
from settlement.api.serializers import BatchId, Filters, Output
from settlement.api.views import ListView
from settlement.batches.models import Batch
from settlement.mirror.models import LedgerEntry
from settlement.reconcile.models import EntryLink


class LedgerEntrySerializer(Output):
    class Meta:
        model = LedgerEntry
        fields = (
            "entry_id",
            "refid",
            "time",
            "type",
            "subtype",
            "aclass",
            "asset",
            "raw_asset",
            "wallet",
            "amount",
            "fee",
            "balance",
            "type_is_known",
            "extra",
        )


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


class LedgerEntries(ListView):
    """Kraken's ledger, newest first."""

    roles = {"GET": Role.VIEWER}
    serializer_class = LedgerEntrySerializer
    filters = LedgerFilters
    ordering = ("-time", "-id")

    def get_queryset(self) -> QuerySet[LedgerEntry]:
        return self.account.ledger_entries.all()


urlpatterns = [path("accounts/<slug:slug>/ledger-entries/", LedgerEntries.as_view())]
