from django.db.models import QuerySet
from django.urls import path
from drf_spectacular.utils import extend_schema
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from accounts.models import Role
from settlement.api.errors import NotFound
from settlement.api.serializers import Input, Output, Shape
from settlement.api.views import ApiView, ListView, find
from settlement.imports import manual_matches
from settlement.imports.models import BookRow, ManualMatch
from settlement.lists.books import BOOK_ROWS
from settlement.lists.filters import Filters
from settlement.reconcile.matching.comparison import differences
from settlement.reconcile.matching.match import match_of


class BookRowSerializer(Output):
    import_id = serializers.IntegerField(
        read_only=True,
        help_text="The import that first stated this version.",
    )

    class Meta:
        model = BookRow
        fields = (
            "id",
            "key",
            "current",
            "import_id",
            "line",
            "ref",
            "trade_id",
            "order_id",
            "time",
            "day_end",
            "symbol",
            "side",
            "quantity",
            "price",
            "amount",
            "fee",
            "fee_asset",
        )


class BookMatch(Shape):
    how = serializers.ChoiceField(["trade_id", "order_id", "attributes", "manual", "unmatched"])
    row_keys = serializers.ListField(child=serializers.CharField())
    trade_ids = serializers.ListField(child=serializers.CharField())
    differing = serializers.ListField(
        child=serializers.CharField(),
        help_text="The fields that disagree.",
    )
    duplicate = serializers.BooleanField()
    ambiguous = serializers.BooleanField(
        help_text="Unmatched because there is more than one candidate.",
    )


class ManualMatchSerializer(Output):
    class Meta:
        model = ManualMatch
        fields = (
            "id",
            "row_key",
            "trade_id",
            "order_id",
            "reason",
            "made_by",
            "made_at",
            "ended_at",
        )


class MatchReason(Input):
    reason = serializers.CharField(max_length=2000)


class NewMatch(MatchReason):
    trade_id = serializers.CharField(required=False)
    order_id = serializers.CharField(required=False)


class MatchFilters(Filters):
    row_key = serializers.CharField()
    standing = serializers.BooleanField(source="ended_at__isnull")


class BookRows(ListView):
    """The firm's books, the latest imported first."""

    roles = {"GET": Role.VIEWER}
    serializer_class = BookRowSerializer
    listing = BOOK_ROWS


class MatchView(ApiView):
    def show_match(self, **which: str) -> Response:
        match = match_of(self.account, **which)
        if match is None:
            raise NotFound("There is no such record that counts.")
        compared = match.rows and match.fills and not match.duplicate
        differing = differences(match.rows, match.fills) if compared else []
        shown = {
            "how": match.how,
            "row_keys": [row.key for row in match.rows],
            "trade_ids": [fill.trade_id for fill in match.fills],
            "differing": [difference.field for difference in differing],
            "duplicate": match.duplicate,
            "ambiguous": match.ambiguous,
        }
        return Response(BookMatch(shown).data)


class BookRowMatch(MatchView):
    roles = {"GET": Role.VIEWER, "POST": Role.OPERATOR}
    atomic = False
    serializer_class = ManualMatchSerializer

    @extend_schema(responses=BookMatch)
    def get(self, request: Request, slug: str, id: int) -> Response:
        """What a current row is matched to, and how."""
        return self.show_match(row_key=find(self.account.book_rows.all(), pk=id, current=True).key)

    @extend_schema(request=NewMatch, responses={201: ManualMatchSerializer})
    def post(self, request: Request, slug: str, id: int) -> Response:
        """Match the row by hand, with a trade or with an order."""
        row = find(self.account.book_rows.all(), pk=id)
        return self.show(
            manual_matches.match_by_hand(actor=self.actor, row=row, **self.read(NewMatch)),
            201,
        )


class TradeMatch(MatchView):
    roles = {"GET": Role.VIEWER}
    serializer_class = BookMatch

    def get(self, request: Request, slug: str, trade_id: str) -> Response:
        """The book rows that a trade is matched to, and how."""
        return self.show_match(trade_id=trade_id)


class UnmatchBookRow(ApiView):
    roles = {"POST": Role.OPERATOR}
    atomic = False
    serializer_class = ManualMatchSerializer

    @extend_schema(request=MatchReason, responses={201: ManualMatchSerializer})
    def post(self, request: Request, slug: str, id: int) -> Response:
        """Have the row match nothing."""
        row = find(self.account.book_rows.all(), pk=id)
        return self.show(
            manual_matches.unmatch(actor=self.actor, row=row, **self.read(MatchReason)),
            201,
        )


class ManualMatches(ListView):
    """Rows matched or unmatched by hand, newest first."""

    roles = {"GET": Role.VIEWER}
    serializer_class = ManualMatchSerializer
    filters = MatchFilters

    def get_queryset(self) -> QuerySet[ManualMatch]:
        return self.account.manual_matches.all()


class UndoManualMatch(ApiView):
    roles = {"POST": Role.OPERATOR}
    atomic = False
    serializer_class = ManualMatchSerializer

    @extend_schema(request=MatchReason)
    def post(self, request: Request, slug: str, id: int) -> Response:
        """Hand the row back to automatic matching."""
        match = find(self.account.manual_matches.all(), pk=id)
        return self.show(
            manual_matches.undo_match(actor=self.actor, match=match, **self.read(MatchReason)),
        )


urlpatterns = [
    path("accounts/<slug:slug>/book-rows/", BookRows.as_view()),
    path("accounts/<slug:slug>/book-rows/<int:id>/match/", BookRowMatch.as_view()),
    path("accounts/<slug:slug>/book-rows/<int:id>/unmatch/", UnmatchBookRow.as_view()),
    path("accounts/<slug:slug>/trades/<str:trade_id>/match/", TradeMatch.as_view()),
    path("accounts/<slug:slug>/manual-matches/", ManualMatches.as_view()),
    path("accounts/<slug:slug>/manual-matches/<int:id>/undo/", UndoManualMatch.as_view()),
]
