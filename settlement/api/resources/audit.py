from django.urls import path
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from accounts import audit_verifier
from accounts.models import AuditEntry, Role
from settlement.api.serializers import Output, Shape
from settlement.api.views import ApiView, ListView
from settlement.lists.audit import ACCOUNT_AUDIT_LOG, AUDIT_LOG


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


class AuditLog(ListView):
    """Who did what, newest first."""

    roles = {"GET": Role.ADMIN}
    serializer_class = AuditEntrySerializer
    listing = AUDIT_LOG


class AccountAuditLog(ListView):
    """Who did what on this account, newest first."""

    roles = {"GET": Role.ADMIN}
    serializer_class = AuditEntrySerializer
    listing = ACCOUNT_AUDIT_LOG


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
