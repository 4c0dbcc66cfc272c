from collections.abc import Callable

from django.db.models import QuerySet
from django.urls import path
from drf_spectacular.utils import PolymorphicProxySerializer, extend_schema
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from accounts.models import Role
from kraken_gateway.records import ASSET_KINDS
from settlement.api.serializers import Input, Output, Shape
from settlement.api.views import ApiView, ListView, find
from settlement.instructions.decisions import approve, cancel, decide_unknown, reject
from settlement.instructions.kinds import Family, kinds_in
from settlement.instructions.models import Instruction
from settlement.instructions.requests import request_batch, request_payment
from settlement.lists.instructions import INSTRUCTIONS


class CreateBatch(Input):
    kind = serializers.ChoiceField([Instruction.Kind.CREATE_BATCH.value])
    asset_kind = serializers.ChoiceField(ASSET_KINDS, default="currency")


class SettleLeg(Input):
    kind = serializers.ChoiceField([Instruction.Kind.SETTLE_LEG.value])
    batch = serializers.CharField(source="batch_id", help_text="Kraken's id.")
    asset = serializers.CharField()
    override_reason = serializers.CharField(
        required=False,
        allow_blank=True,
        max_length=2000,
        help_text=(
            "Lifts the proof, funds and `possibly_paid` blockers that stand at the request,"
            " and no others."
        ),
    )


# Each kind's body, and the use case that takes the body's other fields as keywords.
KINDS: dict[str, tuple[type[Input], Callable[..., Instruction]]] = {
    Instruction.Kind.CREATE_BATCH.value: (CreateBatch, request_batch),
    Instruction.Kind.SETTLE_LEG.value: (SettleLeg, request_payment),
}


class Decision(Input):
    reason = serializers.CharField(required=False, allow_blank=True, max_length=2000)


class Finding(Input):
    happened = serializers.BooleanField()
    reason = serializers.CharField(max_length=2000, help_text="How you know.")


class Approving(Input):
    seen = serializers.CharField(
        required=False,
        max_length=2000,
        help_text=(
            "Needed only after a 409 `warnings_changed`: its `seen`,"
            " to say that you have read the new warnings."
        ),
    )


class Doubt(Shape):
    code = serializers.CharField()
    message = serializers.CharField()


class Approval(Shape):
    approver = serializers.CharField(source="approver.username")
    at = serializers.DateTimeField()
    warnings = Doubt(many=True, help_text="The warnings that this approval covers.")


class InstructionSerializer(Output):
    requested_by = serializers.CharField(
        source="requested_by.username",
        allow_null=True,
        help_text="Null for the service itself.",
    )
    figures = serializers.DictField(
        help_text="Exactly what is asked for, and what an approval approves.",
    )
    result = serializers.DictField(
        help_text="What Kraken made: for create_batch, `batch` is its id.",
    )
    approvals = Approval(many=True)
    overridden = Doubt(many=True, help_text="The blockers that `override_reason` lifts.")
    warnings = Doubt(many=True, help_text="The warnings that stood at the request.")

    class Meta:
        model = Instruction
        fields = (
            "id",
            "kind",
            "state",
            "code",
            "detail",
            "summary",
            "figures",
            "override_reason",
            "requested_by",
            "requested_at",
            "approvals_needed",
            "approvals",
            "authority",
            "expires_at",
            "sent_at",
            "finished_at",
            "result",
            "transfer_status",
            "overridden",
            "warnings",
        )


class InstructionView(ApiView):
    serializer_class = InstructionSerializer

    def get_queryset(self) -> QuerySet[Instruction]:
        return INSTRUCTIONS.detailed_rows(self)

    def instruction(self, id: int) -> Instruction:
        return find(self.get_queryset(), pk=id)


class Instructions(InstructionView, ListView):
    """Writes to Kraken, newest first."""

    roles = {"GET": Role.VIEWER, "POST": Role.OPERATOR}
    listing = INSTRUCTIONS

    @extend_schema(
        request=PolymorphicProxySerializer(
            "NewInstruction",
            {kind: body for kind, (body, _) in KINDS.items()},
            "kind",
        ),
        responses={201: InstructionSerializer},
    )
    def post(self, request: Request, slug: str) -> Response:
        """Ask for a write to Kraken.

        Blockers, a busy subject or an observing account give 409, and no instruction.
        """
        use_case, fields = self.read_by_kind(KINDS)
        return self.show(use_case(actor=self.actor, account=self.account, **fields), 201)


class OneInstruction(InstructionView):
    roles = {"GET": Role.VIEWER}

    def get(self, request: Request, slug: str, id: int) -> Response:
        return self.show(self.instruction(id))


class Approve(InstructionView):
    """Never by the requester.

    If the figures have moved, the answer is 409 and the instruction is void.
    """

    roles = {"POST": Role.APPROVER}

    @property
    def atomic(self) -> bool:  # type: ignore[override]
        """Approving an order or a transfer asks Kraken for prices."""
        asks_nothing = self.get_queryset().filter(kind__in=kinds_in(Family.SETTLEMENT))
        return asks_nothing.filter(pk=self.kwargs["id"]).exists()

    @extend_schema(request=Approving)
    def post(self, request: Request, slug: str, id: int) -> Response:
        fields = self.read(Approving)
        return self.show(approve(actor=self.actor, instruction=self.instruction(id), **fields))


class Reject(InstructionView):
    """Never by the requester."""

    roles = {"POST": Role.APPROVER}

    @extend_schema(request=Decision)
    def post(self, request: Request, slug: str, id: int) -> Response:
        return self.show(
            reject(actor=self.actor, instruction=self.instruction(id), **self.read(Decision)),
        )


class Cancel(InstructionView):
    """Stop an instruction that has not been sent."""

    roles = {"POST": Role.OPERATOR}

    @extend_schema(request=Decision)
    def post(self, request: Request, slug: str, id: int) -> Response:
        return self.show(
            cancel(actor=self.actor, instruction=self.instruction(id), **self.read(Decision)),
        )


class Decide(InstructionView):
    """Say what became of an instruction whose code is `needs_person`. Never by the requester."""

    roles = {"POST": Role.APPROVER}

    @extend_schema(request=Finding)
    def post(self, request: Request, slug: str, id: int) -> Response:
        return self.show(
            decide_unknown(
                actor=self.actor,
                instruction=self.instruction(id),
                **self.read(Finding),
            ),
        )


urlpatterns = [
    path("accounts/<slug:slug>/instructions/", Instructions.as_view()),
    path("accounts/<slug:slug>/instructions/<int:id>/", OneInstruction.as_view()),
    path("accounts/<slug:slug>/instructions/<int:id>/approve/", Approve.as_view()),
    path("accounts/<slug:slug>/instructions/<int:id>/reject/", Reject.as_view()),
    path("accounts/<slug:slug>/instructions/<int:id>/cancel/", Cancel.as_view()),
    path("accounts/<slug:slug>/instructions/<int:id>/decide/", Decide.as_view()),
]
