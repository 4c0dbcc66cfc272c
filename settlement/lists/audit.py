"""The audit log, of the whole service and of one account."""

from rest_framework import serializers

from accounts import audit
from settlement.lists.filters import Filters
from settlement.lists.listing import Listing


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


class AuditPageFilters(WholeLogFilters):
    action = serializers.CharField(source="action__startswith")


AUDIT_LOG = Listing(
    rows=lambda reader: audit.entries(actor=reader.actor),
    filters=WholeLogFilters,
    page_filters=AuditPageFilters,
)
ACCOUNT_AUDIT_LOG = Listing(
    rows=lambda reader: audit.entries(actor=reader.actor, account=reader.account),
    filters=AuditFilters,
    page_filters=AuditPageFilters,
)
