from django.db.models import QuerySet
from django.urls import path
from drf_spectacular.utils import extend_schema
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from accounts.models import Role
from settlement.api.resources.accounts import AccountSerializer
from settlement.api.serializers import Input, Output
from settlement.api.views import ApiView, ListView, find
from settlement.instructions.controls import approve_controls, change_controls, reject_controls
from settlement.instructions.halts import halt, lift_halt
from settlement.instructions.models import Controls
from settlement.lists.filters import Filters


class ControlsSerializer(Output):
    policy = serializers.DictField()
    terms = serializers.DictField()
    loosens = serializers.ListField(
        child=serializers.CharField(),
        help_text="If any, a second admin must approve.",
    )
    proposed_by = serializers.CharField(source="proposed_by.username", allow_null=True)
    decided_by = serializers.CharField(source="decided_by.username", allow_null=True)

    class Meta:
        model = Controls
        fields = (
            "id",
            "state",
            "policy",
            "terms",
            "loosens",
            "proposed_by",
            "proposed_at",
            "decided_by",
            "decided_at",
        )


class ControlsChange(Input):
    policy = serializers.DictField(
        required=False,
        help_text="Each setting given replaces the one in force.",
    )
    terms = serializers.DictField(required=False, help_text="Likewise.")


class ControlsFilters(Filters):
    state = serializers.ChoiceField(Controls.State.choices)


class HaltReason(Input):
    reason = serializers.CharField(max_length=2000)


class ControlsView(ApiView):
    roles = {"POST": Role.ADMIN}
    serializer_class = ControlsSerializer

    def get_queryset(self) -> QuerySet[Controls]:
        return self.account.controls.select_related("proposed_by", "decided_by")


class Versions(ControlsView, ListView):
    """Every version of the account's policy and terms, newest first."""

    roles = {"GET": Role.VIEWER, "POST": Role.ADMIN}
    filters = ControlsFilters

    @extend_schema(request=ControlsChange, responses={201: ControlsSerializer})
    def post(self, request: Request, slug: str) -> Response:
        """A change that loosens nothing is `in_force` at once. Any other is `proposed`."""
        return self.show(
            change_controls(actor=self.actor, account=self.account, **self.read(ControlsChange)),
            201,
        )


class ApproveControls(ControlsView):
    """Never by the admin who proposed it."""

    @extend_schema(request=None)
    def post(self, request: Request, slug: str, id: int) -> Response:
        self.read(Input)
        return self.show(
            approve_controls(actor=self.actor, version=find(self.get_queryset(), pk=id)),
        )


class RejectControls(ControlsView):
    @extend_schema(request=None)
    def post(self, request: Request, slug: str, id: int) -> Response:
        self.read(Input)
        return self.show(
            reject_controls(actor=self.actor, version=find(self.get_queryset(), pk=id)),
        )


class Halt(ApiView):
    """Stop every write to Kraken at once, and cancel what is approved but unsent."""

    roles = {"POST": Role.OPERATOR}
    serializer_class = AccountSerializer

    @extend_schema(request=HaltReason)
    def post(self, request: Request, slug: str) -> Response:
        return self.show(halt(actor=self.actor, account=self.account, **self.read(HaltReason)))


class HaltSeen(Input):
    reason = serializers.CharField(
        required=False,
        help_text="The `halted_reason` that you read. Another halt stays.",
    )


class Unhalt(ApiView):
    roles = {"POST": Role.APPROVER}
    serializer_class = AccountSerializer

    @extend_schema(request=HaltSeen)
    def post(self, request: Request, slug: str) -> Response:
        return self.show(lift_halt(actor=self.actor, account=self.account, **self.read(HaltSeen)))


urlpatterns = [
    path("accounts/<slug:slug>/controls/", Versions.as_view()),
    path("accounts/<slug:slug>/controls/<int:id>/approve/", ApproveControls.as_view()),
    path("accounts/<slug:slug>/controls/<int:id>/reject/", RejectControls.as_view()),
    path("accounts/<slug:slug>/halt/", Halt.as_view()),
    path("accounts/<slug:slug>/unhalt/", Unhalt.as_view()),
]
