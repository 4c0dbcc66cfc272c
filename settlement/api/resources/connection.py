"""The routes that ask Kraken while the caller waits."""

from django.urls import path
from drf_spectacular.utils import extend_schema
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from accounts.models import Role
from settlement.account_check.report import check_account
from settlement.account_check.results import all_passed, summarise
from settlement.api.resources.instructions import InstructionSerializer
from settlement.api.serializers import Input, Shape
from settlement.api.views import ApiView
from settlement.instructions.kinds.stream_keys import list_api_users, request_stream_key


class Verdict(Shape):
    name = serializers.CharField()
    status = serializers.CharField(help_text="ok, warning, failed or untested.")
    message = serializers.CharField()
    change = serializers.DictField(help_text="The terms to set instead, if any would fit better.")


class Checkup(Shape):
    ok = serializers.BooleanField(help_text="Whether nothing failed. There may still be warnings.")
    all_passed = serializers.BooleanField(
        help_text="Whether nothing failed, warns or went untested.",
    )
    summary = serializers.CharField(
        help_text="Counts the failures, the warnings and what went untested.",
    )
    results = Verdict(many=True)


class PrimeApiKey(Shape):
    id = serializers.CharField(source="key_id")
    key_ending = serializers.CharField()
    permissions = serializers.ListField(child=serializers.CharField())
    whitelisted_ips = serializers.ListField(child=serializers.CharField())


class PrimeApiUser(Shape):
    id = serializers.CharField(source="user.user_id")
    name = serializers.CharField(source="user.name")
    status = serializers.CharField(source="user.status")
    roles = serializers.ListField(source="user.roles", child=serializers.CharField())
    keys = PrimeApiKey(many=True)


class PrimeApiUsers(Shape):
    results = PrimeApiUser(many=True)
    next = serializers.CharField(
        allow_null=True,
        help_text="Always null: Kraken gives them all at once.",
    )


class Check(ApiView):
    """Test the keys, their permissions, the clock, and our assumptions on the past batches.

    Only reads Kraken.
    """

    roles = {"GET": Role.OPERATOR}
    serializer_class = Checkup

    def get(self, request: Request, slug: str) -> Response:
        verdicts = check_account(actor=self.actor, account=self.account)
        ok = all(verdict.status != "failed" for verdict in verdicts)
        outcome = {"ok": ok, "all_passed": all_passed(verdicts), "summary": summarise(verdicts)}
        return self.show(outcome | {"results": verdicts})


class ApiUsers(ApiView):
    """The account's Prime API users and their keys, as Kraken lists them now."""

    roles = {"GET": Role.ADMIN}
    serializer_class = PrimeApiUsers

    def get(self, request: Request, slug: str) -> Response:
        users = list_api_users(actor=self.actor, account=self.account)
        return self.show(
            {"results": [{"user": user, "keys": keys} for user, keys in users], "next": None},
        )


class StreamKey(ApiView):
    """Have the service make a Viewer user and its own key for the Prime stream."""

    roles = {"POST": Role.ADMIN}
    serializer_class = InstructionSerializer
    atomic = False

    @extend_schema(request=None, responses={201: InstructionSerializer})
    def post(self, request: Request, slug: str) -> Response:
        self.read(Input)
        return self.show(request_stream_key(actor=self.actor, account=self.account), 201)


urlpatterns = [
    path("accounts/<slug:slug>/check/", Check.as_view()),
    path("accounts/<slug:slug>/prime-api-users/", ApiUsers.as_view()),
    path("accounts/<slug:slug>/stream-key/", StreamKey.as_view()),
]
