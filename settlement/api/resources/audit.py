from django.db.models import QuerySet
from django.urls import path
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from accounts import audit, audit_verifier
from accounts.models import AuditEntry, Role
from settlement.api.serializers import Filters, Output, Shape
from settlement.api.views import ApiView, ListView


class AuditEntrySerializer(Output):
    account = serializers.CharField(source="account.slug", allow_null=True)
    position = serializers.IntegerField(
        source="link.position",
        help_text="In the chain, which follows commits.",
    )
    hash = serializers.CharField(source="link.digest")

    class Meta:
        model = AuditEntry
        fields = (
            "id",
            "at",
            "actor",
            "via",
            "account",
            "action",
            "subject",
            "before",
            "after",
            "trace_id",
            "request_id",
            "position",
            "hash",
        )


class ChainHead(Shape):
    position = serializers.IntegerField()
    hash = serializers.CharField(source="digest")


class AuditFilters(Filters):
    actor = serializers.CharField()
    via = serializers.CharField(help_text="Such as `token:7`.")
    action = serializers.CharField()
    subject = serializers.CharField(help_text="Such as `user:approver` or `instruction:12`.")
    trace_id = serializers.CharField()
    request_id = serializers.CharField()
    since = serializers.DateTimeField(source="at__gte")
    until = serializers.DateTimeField(source="at__lt")


class WholeLogFilters(AuditFilters):
    account = serializers.CharField(source="account__slug")


class AuditLog(ListView):
    """Who did what, newest first."""

    roles = {"GET": Role.ADMIN}
    serializer_class = AuditEntrySerializer
    filters = WholeLogFilters

    def get_queryset(self) -> QuerySet[AuditEntry]:
        return audit.entries(actor=self.actor)


class AccountAuditLog(ListView):
    """Who did what on this account, newest first."""

    roles = {"GET": Role.ADMIN}
    serializer_class = AuditEntrySerializer
    filters = AuditFilters

    def get_queryset(self) -> QuerySet[AuditEntry]:
        return audit.entries(actor=self.actor, account=self.account)


class AuditHead(ApiView):
    """The end of the hash chain. Keep it elsewhere, for `primerecon audit verify --head`."""

    roles = {"GET": Role.VIEWER}
    serializer_class = ChainHead

    def get(self, request: Request) -> Response:
        return self.show(audit_verifier.stored_head())


urlpatterns = [
    path("audit/", AuditLog.as_view()),
    path("audit/head/", AuditHead.as_view()),
    path("accounts/<slug:slug>/audit/", AccountAuditLog.as_view()),
]
