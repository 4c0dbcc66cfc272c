"""Instructions, which are the service's writes to Kraken."""

from rest_framework import serializers

from settlement.instructions.models import Instruction, State
from settlement.lists.csv_export import named
from settlement.lists.filters import BatchId, Filters
from settlement.lists.listing import Listing


class InstructionFilters(Filters):
    state = serializers.ChoiceField(State.choices)
    kind = serializers.ChoiceField(Instruction.Kind.choices)
    batch = BatchId(source="leg__batch", help_text="Payments of this batch, by Kraken's id.")
    asset = serializers.CharField(source="leg__asset", help_text="Payments of this asset.")
    requested_by = serializers.CharField(source="requested_by__username")
    since = serializers.DateTimeField(
        source="requested_at__gte",
        help_text="Requested at or after.",
    )
    until = serializers.DateTimeField(source="requested_at__lt", help_text="Requested before.")


def _approver_names(instruction: Instruction) -> list[str]:
    return [approval.approver.username for approval in instruction.approvals.all()]


INSTRUCTIONS = Listing(
    rows=lambda reader: reader.account.instructions.select_related("requested_by"),
    details=lambda rows: rows.prefetch_related("approvals__approver"),
    filters=InstructionFilters,
    columns={
        **named("id", "kind", "state", "summary", "figures", "override_reason", "requested_by"),
        "approved_by": _approver_names,
        **named(
            "code",
            "detail",
            "result",
            "transfer_status",
            "requested_at",
            "sent_at",
            "finished_at",
        ),
    },
)
