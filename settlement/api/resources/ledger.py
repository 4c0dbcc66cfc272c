from django.urls import path

from accounts.models import Role
from settlement.api.serializers import Output
from settlement.api.views import ListView
from settlement.lists.ledger import LEDGER_ENTRIES
from settlement.mirror.models import LedgerEntry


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


class LedgerEntries(ListView):
    """Kraken's ledger, newest first."""

    roles = {"GET": Role.VIEWER}
    serializer_class = LedgerEntrySerializer
    listing = LEDGER_ENTRIES


urlpatterns = [path("accounts/<slug:slug>/ledger-entries/", LedgerEntries.as_view())]
