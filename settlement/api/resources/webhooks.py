"""Webhooks, and the routes that alert channels share with them."""

from collections.abc import Callable
from typing import Any

from django.db.models import QuerySet
from django.urls import URLPattern, path
from drf_spectacular.utils import extend_schema
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from accounts.models import Account, Role
from settlement.api.resources.events import EventSerializer
from settlement.api.serializers import Input, Output, Shape
from settlement.api.views import ApiView, ListView, find
from settlement.events import deliveries, destinations
from settlement.events.catalogue import FAMILIES, TYPES
from settlement.events.models import Attempt, Delivery, Destination
from settlement.lists.deliveries import DELIVERIES
from settlement.lists.filters import Filters


class DestinationSerializer(Output):
    account = serializers.CharField(
        source="account.slug",
        allow_null=True,
        help_text="Null for every account.",
    )
    problem = serializers.SerializerMethodField(
        help_text="Why messages are not arriving; empty if nothing is known.",
    )

    class Meta:
        model = Destination
        fields: tuple[str, ...] = (
            "id",
            "name",
            "account",
            "origin",
            "allow_internal",
            "active",
            "problem",
            "created_at",
        )

    def get_problem(self, destination: Destination) -> str:
        return destinations.problem(destination)


class WebhookSerializer(DestinationSerializer):
    types = serializers.ListField(source="wanted", child=serializers.CharField())

    class Meta(DestinationSerializer.Meta):
        fields = (*DestinationSerializer.Meta.fields, "types", "old_secret_until")


class WebhookWithSecretSerializer(WebhookSerializer):
    secret = serializers.SerializerMethodField(help_text="Shown only this once.")

    class Meta(WebhookSerializer.Meta):
        fields = (*WebhookSerializer.Meta.fields, "secret")

    def get_secret(self, webhook: Destination) -> str:
        return str(self.context["secret"])


class AttemptSerializer(Output):
    class Meta:
        model = Attempt
        fields = ("at", "status", "error", "in_digest")


class DeliverySerializer(Output):
    destination = serializers.IntegerField(
        source="destination_id",
        help_text="The webhook's or the channel's id.",
    )
    message_id = serializers.CharField(
        help_text="The `webhook-id` header, the same in every attempt.",
    )
    event = EventSerializer(allow_null=True, help_text="Null for a test.")
    attempts = AttemptSerializer(many=True)

    class Meta:
        model = Delivery
        fields = (
            "id",
            "destination",
            "message_id",
            "state",
            "event",
            "due_at",
            "attempts",
            "created_at",
            "finished_at",
        )


class Requeued(Shape):
    count = serializers.IntegerField()


class DestinationChange(Input):
    name = serializers.CharField(required=False, max_length=100)
    account = serializers.CharField(
        required=False,
        allow_null=True,
        help_text="A slug, or null for every account.",
    )
    url = serializers.CharField(
        required=False,
        write_only=True,
        help_text="Only its origin is ever shown.",
    )
    allow_internal = serializers.BooleanField(required=False)
    active = serializers.BooleanField(required=False)

    def validate_account(self, slug: str | None) -> Account | None:
        account = Account.objects.filter(slug=slug).first()
        if slug is not None and account is None:
            raise serializers.ValidationError(f"There is no account {slug}.")
        return account


class WebhookChange(DestinationChange):
    types = serializers.ListField(
        source="wanted",
        required=False,
        child=serializers.ChoiceField([*FAMILIES, *TYPES]),
        help_text="Empty for all.",
    )


class NewWebhook(WebhookChange):
    name = serializers.CharField(max_length=100)
    url = serializers.CharField(write_only=True, help_text="Only its origin is ever shown.")


class SecretRotation(Input):
    overlap_hours = serializers.IntegerField(
        default=24,
        min_value=0,
        max_value=destinations.LONGEST_OVERLAP_HOURS,
    )


class DestinationFilters(Filters):
    account = serializers.CharField(source="account__slug")
    active = serializers.BooleanField()


class UnderDestination(ApiView):
    among: Callable[..., QuerySet[Destination]] = staticmethod(destinations.webhooks)

    def destination(self) -> Destination:
        return find(self.among(actor=self.actor), pk=self.kwargs["pk"])


class Webhooks(ListView):
    roles = {"GET": Role.ADMIN, "POST": Role.ADMIN}
    serializer_class = WebhookSerializer
    filters = DestinationFilters

    def get_queryset(self) -> QuerySet[Destination]:
        return destinations.webhooks(actor=self.actor)

    @extend_schema(request=NewWebhook, responses={201: WebhookWithSecretSerializer})
    def post(self, request: Request) -> Response:
        """Send events from now on to a URL, in the Standard Webhooks format."""
        return _with_secret(
            *destinations.add_webhook(actor=self.actor, **self.read(NewWebhook)),
            status=201,
        )


class OneDestination(UnderDestination):
    roles = {"GET": Role.ADMIN, "PATCH": Role.ADMIN, "DELETE": Role.ADMIN}

    def get(self, request: Request, pk: int) -> Response:
        return self.show(self.destination())

    def delete(self, request: Request, pk: int) -> Response:
        """Remove it, with its log and whatever it is still owed."""
        destinations.remove_destination(actor=self.actor, destination=self.destination())
        return Response(status=204)

    def change(self, shape: type[Input]) -> Response:
        found = self.destination()
        return self.show(
            destinations.change_destination(
                actor=self.actor,
                destination=found,
                **self.read(shape),
            ),
        )


class OneWebhook(OneDestination):
    serializer_class = WebhookSerializer

    @extend_schema(request=WebhookChange)
    def patch(self, request: Request, pk: int) -> Response:
        """Only what is given changes."""
        return self.change(WebhookChange)


class RotateSecret(UnderDestination):
    """Make a new signing secret. For the overlap, messages carry a signature by the old one too."""

    roles = {"POST": Role.ADMIN}

    @extend_schema(request=SecretRotation, responses=WebhookWithSecretSerializer)
    def post(self, request: Request, pk: int) -> Response:
        found = self.destination()
        return _with_secret(
            *destinations.rotate_secret(
                actor=self.actor,
                webhook=found,
                **self.read(SecretRotation),
            ),
        )


class SendTest(UnderDestination):
    """Queue a test message. The delivery log shows how it went."""

    roles = {"POST": Role.ADMIN}
    serializer_class = DeliverySerializer

    @extend_schema(request=None, responses={202: DeliverySerializer})
    def post(self, request: Request, pk: int) -> Response:
        self.read(Input)
        return self.show(
            deliveries.send_test(actor=self.actor, destination=self.destination()),
            202,
        )


class Deliveries(ListView):
    """What was sent and what is owed to webhooks and alert channels, newest first."""

    roles = {"GET": Role.ADMIN}
    serializer_class = DeliverySerializer
    listing = DELIVERIES


class Resend(ApiView):
    """Send it again now, under the same id."""

    roles = {"POST": Role.ADMIN}
    serializer_class = DeliverySerializer

    @extend_schema(request=None, responses={202: DeliverySerializer})
    def post(self, request: Request, pk: int) -> Response:
        self.read(Input)
        found = find(deliveries.delivery_log(actor=self.actor), pk=pk)
        return self.show(deliveries.resend(actor=self.actor, delivery=found), 202)


class ResendFailed(UnderDestination):
    """Queue again every delivery whose retries ran out."""

    roles = {"POST": Role.ADMIN}

    @extend_schema(request=None, responses={202: Requeued})
    def post(self, request: Request, pk: int) -> Response:
        self.read(Input)
        return Response(
            {"count": deliveries.resend_failed(actor=self.actor, destination=self.destination())},
            202,
        )


def delivery_routes(prefix: str, **options: Any) -> list[URLPattern]:
    return [
        path(f"{prefix}/<int:pk>/test/", SendTest.as_view(**options)),
        path(f"{prefix}/<int:pk>/resend-failed/", ResendFailed.as_view(**options)),
    ]


def _with_secret(webhook: Destination, secret: str, status: int = 200) -> Response:
    return Response(WebhookWithSecretSerializer(webhook, context={"secret": secret}).data, status)


urlpatterns = [
    path("webhooks/", Webhooks.as_view()),
    path("webhooks/<int:pk>/", OneWebhook.as_view()),
    path("webhooks/<int:pk>/rotate-secret/", RotateSecret.as_view()),
    *delivery_routes("webhooks"),
    path("deliveries/", Deliveries.as_view()),
    path("deliveries/<int:pk>/resend/", Resend.as_view()),
]
