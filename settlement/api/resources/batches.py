from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

from django.db.models import Prefetch, QuerySet
from django.urls import path
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from accounts.models import Account, Role
from kraken_gateway.records import ASSET_KINDS
from settlement.api.serializers import Amount, Filters, Output, Shape
from settlement.api.views import ApiView, ListView, find
from settlement.batches.models import Batch, Leg, Transfer
from settlement.instructions.blockers import Readiness, Verdict
from settlement.reconcile.models import EntryLink

_STATUSES = ("unsettled", "partially_settled", "settled", "completed")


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


class BatchFilters(Filters):
    status = serializers.CharField(help_text="As Kraken spells it.")
    asset_kind = serializers.ChoiceField(ASSET_KINDS)
    confirmed = serializers.BooleanField()
    trade_id = serializers.CharField(help_text="A trade that the batch names.")
    since = serializers.DateTimeField(source="created_at__gte", help_text="Created at or after.")
    until = serializers.DateTimeField(source="created_at__lt", help_text="Created before.")

    def validate_status(self, status: str) -> str:
        """A status that Kraken has newly invented is as good as a documented one."""
        if (
            status not in _STATUSES
            and not self.context["view"].account.batches.filter(status=status).exists()
        ):
            raise serializers.ValidationError(
                f'"{status}" is not a status. Known: {", ".join(_STATUSES)}.',
            )
        return status

    def filter_trade_id(self, batches: QuerySet[Batch], trade_id: str) -> QuerySet[Batch]:
        return batches.filter(named_trades__trade_id=trade_id)


def _with_legs(account: Account) -> QuerySet[Batch]:
    links: Any = Prefetch(
        "entry_links",
        EntryLink.objects.select_related("entry").order_by("entry__time", "entry"),
    )
    legs = Leg.objects.exclude(status="removed").prefetch_related("transfers", links)
    return account.batches.prefetch_related(Prefetch("legs", legs), "account__schedules")


class Batches(ListView):
    """Settlement batches with their legs, newest first."""

    roles = {"GET": Role.VIEWER}
    serializer_class = BatchSerializer
    filters = BatchFilters
    ordering = ("-created_at", "-id")

    def get_queryset(self) -> QuerySet[Batch]:
        return _with_legs(self.account)


class OneBatch(ApiView):
    """A batch, by Kraken's id."""

    roles = {"GET": Role.VIEWER}
    serializer_class = BatchSerializer

    def get(self, request: Request, slug: str, id: str) -> Response:
        return self.show(find(_with_legs(self.account), kraken_id=id))


urlpatterns = [
    path("accounts/<slug:slug>/batches/", Batches.as_view()),
    path("accounts/<slug:slug>/batches/<str:id>/", OneBatch.as_view()),
]
