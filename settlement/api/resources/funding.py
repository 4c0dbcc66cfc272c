from collections.abc import Callable

from django.db.models import QuerySet
from django.urls import path
from drf_spectacular.utils import PolymorphicProxySerializer, extend_schema, extend_schema_field
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from accounts.errors import BadInput
from accounts.models import Role
from settlement.api.resources.instructions import InstructionSerializer
from settlement.api.serializers import Amount, Input, Output, Shape
from settlement.api.views import ApiView, ListView, find
from settlement.funding.forecast import forecast_for
from settlement.funding.models import BatchForecast, CoverPlan, CoverStep, Subaccount
from settlement.funding.subaccounts import register_subaccount, remove_subaccount
from settlement.funding.variance import CAUSES, differences
from settlement.instructions.cover_plans import plan_cover, request_step
from settlement.instructions.kinds.transfers import requests as transfers
from settlement.instructions.models import Instruction
from settlement.lists.filters import Filters


def _sentences(help_text: str) -> serializers.ListField:
    return serializers.ListField(child=serializers.CharField(), help_text=help_text)


class ForecastLine(Shape):
    asset = serializers.CharField()
    available = Amount(
        allow_null=True,
        help_text="Cash. Null, like the shortfalls, while the balances are not known.",
    )
    credit = Amount(help_text="The size of the Spot credit line. No part of it is in `available`.")
    credit_used = Amount(
        help_text="The part of the Spot credit line in use, which is taken off `available`.",
    )
    projected = Amount(help_text="The net of the next batches' legs, positive to the firm.")
    projected_out = Amount()
    projected_in = Amount()
    open_out = Amount(help_text="Still to pay on open legs.")
    open_in = Amount(help_text="Still to receive on open legs.")
    being_paid = Amount(help_text="Outgoing legs in progress, taken to be debited.")
    deposits = Amount(help_text="On their way, less fees.")
    transfers_in = Amount(help_text="Our own transfers on their way, such as funds unbonding.")
    shortfall = Amount(allow_null=True, help_text="Counts only what has arrived.")
    shortfall_after_deposits = Amount(
        allow_null=True,
        help_text="If deposits and transfers_in arrive first.",
    )
    shortfall_after_incoming = Amount(
        allow_null=True,
        help_text="If the incoming legs arrive first too.",
    )
    spare = Amount()
    needed_by = serializers.DateTimeField(allow_null=True)
    doubts = _sentences("Why these figures may be off.")


class NextBatch(Shape):
    asset_kind = serializers.CharField()
    trade_count = serializers.IntegerField()
    projected_at = serializers.DateTimeField(allow_null=True)
    age_seconds = serializers.IntegerField(allow_null=True)
    cut_off = serializers.DateTimeField(allow_null=True, help_text="Null without a schedule.")
    seconds_to_cut_off = serializers.IntegerField(allow_null=True)


class Credit(Shape):
    asset = serializers.CharField()
    used = Amount()
    limit = Amount()
    used_percent = Amount(allow_null=True)
    status = serializers.CharField()
    seen_at = serializers.DateTimeField(help_text="When these figures were first seen.")


class FundingSerializer(Shape):
    at = serializers.DateTimeField()
    balances_read_at = serializers.DateTimeField(source="funds.read_at", allow_null=True)
    assets = ForecastLine(many=True, source="lines")
    next_batches = NextBatch(many=True)
    credit = Credit(many=True)
    doubts = _sentences("Why every asset's figures may be off.")


class Funding(ApiView):
    """What each asset will be needed for, against what is there.

    Assets that are short come first.
    """

    roles = {"GET": Role.VIEWER}
    serializer_class = FundingSerializer

    def get(self, request: Request, slug: str) -> Response:
        return self.show(forecast_for(self.account))


class ForecastCause(Shape):
    code = serializers.CharField(help_text=f"One of {', '.join(CAUSES)}.")
    message = serializers.CharField()
    amount = Amount()


class ForecastDifference(Shape):
    asset = serializers.CharField()
    forecast = Amount()
    actual = Amount()
    difference = Amount()
    causes = ForecastCause(many=True)


class BatchForecastSerializer(Shape):
    batch = serializers.CharField(source="batch.kraken_id")
    forecast_at = serializers.DateTimeField(source="projection.made_at")
    forecast_trade_count = serializers.IntegerField(source="projection.trade_count")
    trade_count = serializers.IntegerField(source="batch.trade_count")
    assets = serializers.SerializerMethodField()

    @extend_schema_field(ForecastDifference(many=True))
    def get_assets(self, kept: BatchForecast) -> object:
        return ForecastDifference(differences(kept), many=True).data


class ForecastOfBatch(ApiView):
    """How a batch differs from the last forecast before it. Amounts are positive to the firm."""

    roles = {"GET": Role.VIEWER}
    serializer_class = BatchForecastSerializer

    def get(self, request: Request, slug: str, id: str) -> Response:
        return self.show(
            find(BatchForecast.objects.filter(batch__account=self.account), batch__kraken_id=id),
        )


class CoverStepSerializer(Output):
    figures = serializers.DictField()
    instruction = serializers.IntegerField(source="instruction_id", allow_null=True)

    class Meta:
        model = CoverStep
        fields = (
            "number",
            "source",
            "summary",
            "amount",
            "cost",
            "cost_asset",
            "wait_seconds",
            "figures",
            "instruction",
        )


class PassedOver(Shape):
    source = serializers.ChoiceField(CoverStep.Source.choices)  # type: ignore[assignment]
    name = serializers.CharField()
    available = Amount(allow_null=True, help_text="Null where the source cannot be read.")
    reason = serializers.CharField()


class CoverPlanSerializer(Output):
    made_by = serializers.CharField(source="made_by.username", allow_null=True)
    steps = CoverStepSerializer(many=True)
    passed_over = PassedOver(many=True)
    doubts = _sentences("Why the shortfall may be off.")

    class Meta:
        model = CoverPlan
        fields = (
            "id",
            "asset",
            "shortfall",
            "counted_on",
            "uncovered",
            "needed_by",
            "steps",
            "passed_over",
            "doubts",
            "made_by",
            "made_at",
            "expires_at",
        )


class NewCoverPlan(Input):
    asset = serializers.CharField(max_length=100)
    count_deposits = serializers.BooleanField(
        default=False,
        help_text="Rely on deposits that are on their way.",
    )


class CoverPlanFilters(Filters):
    asset = serializers.CharField()


class CoverPlanView(ApiView):
    serializer_class: type[Output] = CoverPlanSerializer
    atomic = False

    def get_queryset(self) -> QuerySet[CoverPlan]:
        return self.account.cover_plans.select_related("made_by").prefetch_related("steps")


class CoverPlans(CoverPlanView, ListView):
    """Proposals for covering a shortfall, newest first."""

    roles = {"GET": Role.VIEWER, "POST": Role.OPERATOR}
    filters = CoverPlanFilters

    @extend_schema(request=NewCoverPlan, responses={201: CoverPlanSerializer})
    def post(self, request: Request, slug: str) -> Response:
        """Read the sources and propose a cover. Nothing is moved."""
        return self.show(
            plan_cover(actor=self.actor, account=self.account, **self.read(NewCoverPlan)),
            201,
        )


class OneCoverPlan(CoverPlanView):
    roles = {"GET": Role.VIEWER}

    def get(self, request: Request, slug: str, id: int) -> Response:
        return self.show(find(self.get_queryset(), pk=id))


class RequestStep(CoverPlanView):
    """Make one step an instruction, on the plan's figures. It then needs approval."""

    roles = {"POST": Role.OPERATOR}
    serializer_class = InstructionSerializer

    @extend_schema(request=None, responses={201: InstructionSerializer})
    def post(self, request: Request, slug: str, id: int, number: int) -> Response:
        self.read(Input)
        plan = find(self.get_queryset(), pk=id)
        step = find(plan.steps.all(), number=number)
        return self.show(request_step(actor=self.actor, plan=plan, number=step.number), 201)


class SubaccountSerializer(Output):
    connected = serializers.CharField(source="connected.slug", allow_null=True)

    class Meta:
        model = Subaccount
        fields = ("id", "name", "kraken_id", "master_kraken_id", "connected")


class NewSubaccount(Input):
    name = serializers.CharField(max_length=200)
    connected = serializers.CharField(
        required=False,
        help_text="The slug under which it is connected here.",
    )
    kraken_id = serializers.CharField(
        required=False,
        help_text="Its IIBAN. Read from Kraken if it is connected.",
    )
    master_kraken_id = serializers.CharField(
        required=False,
        help_text="Needed only if Kraken does not tell it.",
    )


class Subaccounts(ListView):
    """The accounts that this master may move funds from and to."""

    roles = {"GET": Role.VIEWER, "POST": Role.ADMIN}
    serializer_class = SubaccountSerializer
    atomic = False

    def get_queryset(self) -> QuerySet[Subaccount]:
        return self.account.subaccounts.select_related("connected")

    @extend_schema(request=NewSubaccount, responses={201: SubaccountSerializer})
    def post(self, request: Request, slug: str) -> Response:
        fields = self.read(NewSubaccount)
        if "connected" in fields:
            fields["connected"] = self.actor.accounts().filter(slug=fields["connected"]).first()
            if fields["connected"] is None:
                raise BadInput("unknown_account", "connected is not the slug of an account.")
        return self.show(register_subaccount(actor=self.actor, account=self.account, **fields), 201)


class OneSubaccount(ApiView):
    roles = {"DELETE": Role.ADMIN}
    serializer_class = SubaccountSerializer

    def delete(self, request: Request, slug: str, id: int) -> Response:
        """Transfers with it that have not been sent become void."""
        remove_subaccount(actor=self.actor, subaccount=find(self.account.subaccounts.all(), pk=id))
        return Response(status=204)


class FundsToMove(Input):
    asset = serializers.CharField(max_length=100)
    amount = Amount()


class NewAccountTransfer(FundsToMove):
    kind = serializers.ChoiceField([Instruction.Kind.ACCOUNT_TRANSFER.value])
    subaccount = serializers.IntegerField(
        source="subaccount_id",
        help_text="The id of its registration.",
    )
    direction = serializers.ChoiceField(transfers.DIRECTIONS)


class NewWalletTransfer(FundsToMove):
    kind = serializers.ChoiceField([Instruction.Kind.WALLET_TRANSFER.value])


class NewFuturesTransfer(FundsToMove):
    kind = serializers.ChoiceField([Instruction.Kind.FUTURES_TRANSFER.value])
    wallet = serializers.ChoiceField(transfers.FUTURES_WALLETS, default="flex")


class NewDeallocation(FundsToMove):
    kind = serializers.ChoiceField([Instruction.Kind.EARN_DEALLOCATE.value])
    strategy = serializers.CharField(max_length=100)
    within_seconds = serializers.IntegerField(
        required=False,
        min_value=0,
        help_text="Refuse slower unbonding.",
    )


KINDS: dict[str, tuple[type[Input], Callable[..., Instruction]]] = {
    Instruction.Kind.ACCOUNT_TRANSFER.value: (
        NewAccountTransfer,
        transfers.request_account_transfer,
    ),
    Instruction.Kind.WALLET_TRANSFER.value: (NewWalletTransfer, transfers.request_wallet_transfer),
    Instruction.Kind.FUTURES_TRANSFER.value: (
        NewFuturesTransfer,
        transfers.request_futures_transfer,
    ),
    Instruction.Kind.EARN_DEALLOCATE.value: (NewDeallocation, transfers.request_deallocation),
}


class Transfers(ApiView):
    """Ask to move funds within Kraken.

    The instruction is approved and followed under instructions/.
    """

    roles = {"POST": Role.OPERATOR}
    serializer_class = InstructionSerializer
    atomic = False

    @extend_schema(
        request=PolymorphicProxySerializer(
            "NewTransfer",
            {kind: body for kind, (body, _) in KINDS.items()},
            "kind",
        ),
        responses={201: InstructionSerializer},
    )
    def post(self, request: Request, slug: str) -> Response:
        use_case, fields = self.read_by_kind(KINDS)
        return self.show(use_case(actor=self.actor, account=self.account, **fields), 201)


urlpatterns = [
    path("accounts/<slug:slug>/funding/", Funding.as_view()),
    path("accounts/<slug:slug>/batches/<str:id>/forecast/", ForecastOfBatch.as_view()),
    path("accounts/<slug:slug>/cover-plans/", CoverPlans.as_view()),
    path("accounts/<slug:slug>/cover-plans/<int:id>/", OneCoverPlan.as_view()),
    path(
        "accounts/<slug:slug>/cover-plans/<int:id>/steps/<int:number>/request/",
        RequestStep.as_view(),
    ),
    path("accounts/<slug:slug>/subaccounts/", Subaccounts.as_view()),
    path("accounts/<slug:slug>/subaccounts/<int:id>/", OneSubaccount.as_view()),
    path("accounts/<slug:slug>/transfers/", Transfers.as_view()),
]
