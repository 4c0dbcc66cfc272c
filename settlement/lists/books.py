"""The rows of the firm's books."""

from django.db.models import F, Max, Min, Q, QuerySet
from rest_framework import serializers

from settlement.imports.books import rows_stated_by, rows_with_ref
from settlement.imports.models import BookRow, Holding, Upload
from settlement.lists.csv_export import named
from settlement.lists.filters import Filters
from settlement.lists.listing import Listing
from settlement.mirror.reference import names_for


class BookFilters(Filters):
    key = serializers.CharField(help_text="A row's identity, which its versions share.")
    ref = serializers.CharField()
    trade_id = serializers.CharField()
    order_id = serializers.CharField()
    symbol = serializers.CharField(help_text="In any spelling.")
    side = serializers.ChoiceField(["buy", "sell"])
    import_id = serializers.IntegerField(
        help_text="An import that states the row, and is not withdrawn.",
    )
    since = serializers.DateTimeField(source="time__gte")
    until = serializers.DateTimeField(source="time__lt")
    versions = serializers.ChoiceField(["current", "all"], default="current")

    def validate_import_id(self, id: int) -> Upload:
        upload = self.reader.account.uploads.filter(pk=id).first()
        if upload is None:
            raise serializers.ValidationError(f"There is no import {id}.")
        return upload

    def filter_ref(self, rows: QuerySet[BookRow], ref: str) -> QuerySet[BookRow]:
        return rows.filter(rows_with_ref(self.reader.account, ref))

    def filter_symbol(self, rows: QuerySet[BookRow], symbol: str) -> QuerySet[BookRow]:
        return rows.filter(market=names_for(self.reader.account).market(symbol))

    def filter_import_id(self, rows: QuerySet[BookRow], upload: Upload) -> QuerySet[BookRow]:
        return rows.filter(rows_stated_by(upload.evidence_id))

    def filter_versions(self, rows: QuerySet[BookRow], which: str) -> QuerySet[BookRow]:
        return rows if which == "all" else rows.filter(current=True)


class BookPageFilters(BookFilters):
    def narrow(self, rows: QuerySet[BookRow]) -> QuerySet[BookRow]:
        holdings = Holding.objects.filter(account=self.reader.account)
        return super().narrow(rows.filter(_within(holdings)))

    def filter_import_id(self, rows: QuerySet[BookRow], upload: Upload) -> QuerySet[BookRow]:
        holdings = Holding.objects.filter(evidence=upload.evidence_id)
        return super().filter_import_id(rows.filter(_within(holdings)), upload)


def _within(holdings: QuerySet[Holding]) -> Q:
    """The span of row ids that these files state.

    A page reads the rows in order of id, and the span keeps it from passing over everyone else's.
    """
    span = holdings.aggregate(first=Min("first_row", default=0), last=Max("last_row", default=0))
    return Q(pk__range=(span["first"], span["last"]))


BOOK_ROWS = Listing(
    rows=lambda reader: reader.account.book_rows.all(),
    details=lambda rows: rows.annotate(import_id=F("evidence__upload")),
    filters=BookFilters,
    page_filters=BookPageFilters,
    columns=named(
        "ref",
        "trade_id",
        "order_id",
        "time",
        "symbol",
        "side",
        "quantity",
        "price",
        "amount",
        "fee",
        "fee_asset",
        "import_id",
        "line",
    ),
)
