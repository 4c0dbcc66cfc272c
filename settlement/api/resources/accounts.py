from datetime import datetime
from functools import cached_property
from typing import Any

from django.db.models import QuerySet
from django.urls import path
from drf_spectacular.utils import extend_schema, extend_schema_field
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from accounts.models import Account, Credential, Lockout, Role
from kraken_gateway.signing import ApiKey
from settlement.api.serializers import Input, Output, Shape
from settlement.api.views import ANYONE, ApiView, ListView
from settlement.lists.filters import Filters
from settlement.mirror.accounts import change_account, connect_account, sync_now
from settlement.mirror.key_pauses import resume
from settlement.mirror.lockouts import current_lockout


class KeyState(Shape):
    purpose = serializers.CharField()
    identity = serializers.CharField(help_text="verified, compared, unverified or foreign.")
    problem = serializers.CharField(help_text="Why the key does not work. Empty if it does.")


class AccountSerializer(Output):
    terms = serializers.DictField(
        source="terms.as_json",
        help_text="Assumptions about Kraken, and tolerances.",
    )
    policy = serializers.DictField(source="policy.as_json")
    keys = serializers.SerializerMethodField(help_text="The purposes for which a key is set.")
    key_states = serializers.SerializerMethodField(help_text="What is known of each key.")
    locked_out_until = serializers.SerializerMethodField(
        help_text="While Kraken has locked out this host's address, when calls start again.",
    )
    last_check = serializers.DictField(
        allow_null=True,
        help_text="The summary of the latest account check.",
    )

    class Meta:
        model = Account
        fields = (
            "slug",
            "name",
            "mode",
            "tier",
            "reporting_currency",
            "terms",
            "policy",
            "paused_reason",
            "halted_reason",
            "keys",
            "created_at",
            "kraken_id",
            "key_states",
            "locked_out_until",
            "last_check",
        )

    def get_keys(self, account: Account) -> list[str]:
        return sorted(credential.purpose for credential in account.credentials.all())

    @extend_schema_field(KeyState(many=True))
    def get_key_states(self, account: Account) -> Any:
        return KeyState(
            sorted(account.credentials.all(), key=lambda one: one.purpose),
            many=True,
        ).data

    def get_locked_out_until(self, account: Account) -> datetime | None:
        return self._lockout.until if self._lockout else None

    @cached_property
    def _lockout(self) -> Lockout | None:
        return current_lockout()


class Key(Input):
    key = serializers.CharField(write_only=True)
    secret = serializers.CharField(write_only=True)

    def validate(self, attrs: dict[str, str]) -> ApiKey:
        return ApiKey(**attrs)


class ChangedKeys(Input):
    def get_fields(self) -> dict[str, serializers.Field[Any, Any, Any, Any]]:
        return {purpose: Key(required=False) for purpose in Credential.Purpose.values}


class Keys(ChangedKeys):
    def get_fields(self) -> dict[str, serializers.Field[Any, Any, Any, Any]]:
        return super().get_fields() | {Credential.Purpose.REST.value: Key()}


class Settings(Input):
    name = serializers.CharField(required=False, max_length=200)
    mode = serializers.ChoiceField(Account.Mode.choices, required=False)
    tier = serializers.ChoiceField(Account.Tier.choices, required=False)
    reporting_currency = serializers.CharField(required=False, max_length=20)


class NewAccount(Settings):
    slug = serializers.SlugField(max_length=50)
    credentials = Keys()


class AccountChange(Settings):
    credentials = ChangedKeys(required=False)


class SyncAccepted(Shape):
    accepted = serializers.BooleanField()


class AccountFilters(Filters):
    mode = serializers.ChoiceField(Account.Mode.choices)
    paused = serializers.BooleanField()

    def filter_paused(self, accounts: QuerySet[Account], paused: bool) -> QuerySet[Account]:
        return accounts.exclude(paused_reason="") if paused else accounts.filter(paused_reason="")


class Accounts(ListView):
    """The accounts that the caller may see."""

    roles = {"GET": ANYONE, "POST": Role.ADMIN}
    serializer_class = AccountSerializer
    filters = AccountFilters
    ordering = ("slug",)
    atomic = False

    def get_queryset(self) -> QuerySet[Account]:
        return self.actor.accounts().prefetch_related("credentials")

    @extend_schema(request=NewAccount, responses={201: AccountSerializer})
    def post(self, request: Request) -> Response:
        """Connect a Kraken account.

        By default it only observes, at the starter tier, and is named by its slug.
        """
        body = self.read(NewAccount)
        body.setdefault("name", body["slug"])
        return self.show(connect_account(actor=self.actor, **body), 201)


class OneAccount(ApiView):
    roles = {"GET": Role.VIEWER, "PATCH": Role.ADMIN}
    serializer_class = AccountSerializer

    def get(self, request: Request, slug: str) -> Response:
        return self.show(self.account)

    @extend_schema(request=AccountChange)
    def patch(self, request: Request, slug: str) -> Response:
        """Only what is given changes. A new key also ends a pause."""
        return self.show(
            change_account(actor=self.actor, account=self.account, **self.read(AccountChange)),
        )


class Sync(ApiView):
    """Poll and reconcile now."""

    roles = {"POST": Role.OPERATOR}

    @extend_schema(request=None, responses={202: SyncAccepted})
    def post(self, request: Request, slug: str) -> Response:
        self.read(Input)
        sync_now(actor=self.actor, account=self.account)
        return Response({"accepted": True}, 202)


class Resume(ApiView):
    """End the pause that followed a rejected key."""

    roles = {"POST": Role.ADMIN}
    serializer_class = AccountSerializer

    @extend_schema(request=None)
    def post(self, request: Request, slug: str) -> Response:
        self.read(Input)
        resume(actor=self.actor, account=self.account)
        return self.show(self.account)


urlpatterns = [
    path("accounts/", Accounts.as_view()),
    path("accounts/<slug:slug>/", OneAccount.as_view()),
    path("accounts/<slug:slug>/sync/", Sync.as_view()),
    path("accounts/<slug:slug>/resume/", Resume.as_view()),
]
