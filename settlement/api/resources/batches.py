from collections.abc import Callable
from functools import cache, cached_property

from django.urls import path
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from accounts.models import Role
from settlement.api.serializers import Amount, Output, Shape
from settlement.api.views import ApiView, ListView, find
from settlement.batches.models import Batch, Leg, Transfer
from settlement.instructions.blockers import Readiness, Verdict
from settlement.lists.batches import BATCHES


class TransferSerializer(Output):
    class Meta:
        model = Transfer
        fields = ("external_id", "amount", "seen_at")


class LinkedEntry(Shape):
    entry_id = serializers.CharField(source="entry.entry_id")
    refid = serializers.CharField(source="entry.refid")
    time = serializers.DateTimeField(source="entry.time")
    amount = Amount(source="entry.amount")
    fee = Amount(source="entry.fee")
    weak = serializers.BooleanField(help_text="Matched by asset and amount, not by id.")


class LegSerializer(Output):
    proof = serializers.ChoiceField(Leg.Proof.choices)
    our_net = Amount(
        allow_null=True,
        help_text="The net of the batch's trades, positive to the firm.",
    )
    outstanding = Amount(help_text="What is still to be transferred.")
    due_at = serializers.DateTimeField(
        allow_null=True,
        help_text="When it must be settled. Null with no schedule.",
    )
    blockers = serializers.SerializerMethodField(
        help_text="Codes. Empty when a payment lacks only its approval.",
    )
    blocker_messages = serializers.SerializerMethodField(help_text="By code.")
    warnings = serializers.SerializerMethodField(
        help_text="Codes. They stop the policy, and an approver must see them.",
    )
    warning_messages = serializers.SerializerMethodField(help_text="By code.")
    transfers = TransferSerializer(source="listed_transfers", many=True)
    ledger_entries = LinkedEntry(source="entry_links", many=True)

    class Meta:
        model = Leg
        fields = (
            "asset",
            "raw_asset",
            "direction",
            "amount",
            "status",
            "can_settle",
            "settled_at",
            "due_at",
            "proof",
            "our_net",
            "tolerance",
            "outstanding",
            "blockers",
            "blocker_messages",
            "warnings",
            "warning_messages",
            "transfers",
            "latest_transfer",
            "ledger_entries",
            "extra",
        )

    def get_blockers(self, leg: Leg) -> list[str]:
        return list(self.get_blocker_messages(leg))

    def get_blocker_messages(self, leg: Leg) -> dict[str, str]:
        return {blocker.code: blocker.message for blocker in self._verdict(leg).blockers}

    def get_warnings(self, leg: Leg) -> list[str]:
        return list(self.get_warning_messages(leg))

    def get_warning_messages(self, leg: Leg) -> dict[str, str]:
        return {warning.code: warning.message for warning in self._verdict(leg).warnings}

    @cached_property
    def _verdict(self) -> Callable[[Leg], Verdict]:
        return cache(Readiness(self.context["view"].account).verdict)


class BatchSerializer(Output):
    id = serializers.CharField(source="kraken_id", help_text="Kraken's.")
    legs = LegSerializer(many=True)

    class Meta:
        model = Batch
        fields = (
            "id",
            "asset_kind",
            "status",
            "confirmed",
            "trade_count",
            "created_at",
            "updated_at",
            "read_at",
            "withdrawn_at",
            "legs",
            "extra",
        )


class Batches(ListView):
    """Settlement batches with their legs, newest first."""

    roles = {"GET": Role.VIEWER}
    serializer_class = BatchSerializer
    listing = BATCHES


class OneBatch(ApiView):
    """A batch, by Kraken's id."""

    roles = {"GET": Role.VIEWER}
    serializer_class = BatchSerializer

    def get(self, request: Request, slug: str, id: str) -> Response:
        return self.show(find(BATCHES.detailed_rows(self), kraken_id=id))


urlpatterns = [
    path("accounts/<slug:slug>/batches/", Batches.as_view()),
    path("accounts/<slug:slug>/batches/<str:id>/", OneBatch.as_view()),
]
