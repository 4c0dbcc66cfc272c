"""Breaks, and the runs of the checks that find them."""

from django.db.models import Q, QuerySet
from rest_framework import serializers

from settlement.lists.csv_export import named
from settlement.lists.filters import Filters
from settlement.lists.listing import Listing
from settlement.reconcile.models import (
    AWAITS_WRITE_OFF,
    NOT_COMPARED,
    Break,
    Kind,
    Reason,
    Severity,
)

PEOPLE = ("assignee", "write_off_requested_by", "write_off_approved_by")
NOBODY = "(nobody)"  # no username has brackets
# The dashboard's statuses, which tell more cases apart than `Break.status` does.
PAGE_STATUSES = {
    "open": Q(status=Break.Status.OPEN),
    "write_off": AWAITS_WRITE_OFF,
    "not_compared": Q(status=Break.Status.OPEN) & NOT_COMPARED,
    "disagrees": Q(status=Break.Status.RESOLVED, present=True),
    "agrees": Q(status=Break.Status.RESOLVED, present=False) & ~Q(reason=Reason.REPLACED),
    "resolved": Q(status=Break.Status.RESOLVED),
    "written_off": Q(status=Break.Status.WRITTEN_OFF),
    "waiting": Q(status=Break.Status.WAITING),
}
# Breaks that people closed while the data still disagrees. Only these can be reopened.
DECIDED = Q(status__in=[Break.Status.RESOLVED, Break.Status.WRITTEN_OFF], present=True)


class BreakFilters(Filters):
    status = serializers.ChoiceField(
        Break.Status.choices,
        help_text="`waiting` rows are shown only when asked for.",
    )
    kind = serializers.ChoiceField(Kind.choices)
    severity = serializers.ChoiceField(Severity.choices)
    asset = serializers.CharField()
    batch = serializers.CharField()
    group = serializers.CharField()
    ref = serializers.CharField(help_text="The id of a record involved.")
    assignee = serializers.CharField(source="assignee__username__iexact")
    still_disagrees = serializers.BooleanField(source="present")
    awaiting_write_off = serializers.BooleanField()
    not_compared = serializers.BooleanField()

    def narrow(self, rows: QuerySet[Break]) -> QuerySet[Break]:
        if "status" not in self.validated_data:
            rows = rows.exclude(status=Break.Status.WAITING)
        return super().narrow(rows)

    def filter_ref(self, rows: QuerySet[Break], ref: str) -> QuerySet[Break]:
        return rows.filter(refs__contains=[ref])

    def filter_awaiting_write_off(self, rows: QuerySet[Break], wanted: bool) -> QuerySet[Break]:
        return rows.filter(AWAITS_WRITE_OFF if wanted else ~AWAITS_WRITE_OFF)

    def filter_not_compared(self, rows: QuerySet[Break], wanted: bool) -> QuerySet[Break]:
        return rows.filter(NOT_COMPARED if wanted else ~NOT_COMPARED)


class BreakPageFilters(BreakFilters):
    status = serializers.ChoiceField(list(PAGE_STATUSES), default="open")
    asset = serializers.CharField(source="asset__iexact")
    assignee = serializers.CharField()

    def filter_status(self, rows: QuerySet[Break], status: str) -> QuerySet[Break]:
        return rows.filter(PAGE_STATUSES[status])

    def filter_assignee(self, rows: QuerySet[Break], name: str) -> QuerySet[Break]:
        return rows.filter(Q(assignee=None) if name == NOBODY else Q(assignee__username=name))


BREAKS = Listing(
    rows=lambda reader: reader.account.breaks.select_related(*PEOPLE),
    filters=BreakFilters,
    page_filters=BreakPageFilters,
    columns={
        **named("id", "kind", "status"),
        "still_disagrees": "present",
        **named(
            "severity",
            "asset",
            "difference",
            "value",
            "summary",
            "cause",
            "group",
            "batch",
            "refs",
            "figures",
        ),
        **named(
            "assignee",
            "reason",
            "write_off_requested_by",
            "write_off_approved_by",
            "write_off_reason",
        ),
        **named("occurred_at", "opened_at", "closed_at", "not_compared"),
    },
)
RUNS = Listing(rows=lambda reader: reader.account.runs.all())
