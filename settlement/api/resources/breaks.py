from collections.abc import Callable
from typing import Any

from django.db.models import QuerySet
from django.urls import path
from drf_spectacular.utils import extend_schema
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from accounts.models import Role
from settlement.api.serializers import Amount, Input, Output, Shape
from settlement.api.views import ApiView, ListView, find
from settlement.lists.breaks import BREAKS, PEOPLE, RUNS
from settlement.reconcile.breaks import workflow
from settlement.reconcile.models import (
    Break,
    BreakNote,
    Run,
    Severity,
)
from settlement.reconcile.selectors import grouped


def _username() -> Any:
    return serializers.CharField(read_only=True, allow_null=True)


class BreakFigures(Shape):
    sides = serializers.ListField(
        child=serializers.CharField(),
        help_text="Where the expected and found come from.",
    )
    rows = serializers.ListField(
        child=serializers.ListField(child=serializers.CharField(allow_null=True)),
        help_text="Label, expected, found.",
    )


class BreakSerializer(Output):
    asset = serializers.SerializerMethodField()
    figures = BreakFigures(read_only=True)
    still_disagrees = serializers.BooleanField(source="present", read_only=True)
    not_compared = serializers.SerializerMethodField(
        help_text=(
            "Why the figures are no longer compared, or null."
            " Only a second person can close such a break."
        ),
    )
    evidence_removed_by = serializers.SerializerMethodField()
    assignee = _username()
    write_off_requested_by = _username()
    write_off_approved_by = _username()

    class Meta:
        model = Break
        fields: tuple[str, ...] = (
            "id",
            "kind",
            "status",
            "asset",
            "difference",
            "refs",
            "batch",
            "summary",
            "figures",
            "digest",
            "cause",
            "cause_code",
            "group",
            "group_title",
            "value",
            "severity",
            "still_disagrees",
            "reason",
            "resolved_until",
            *PEOPLE,
            "write_off_reason",
            "occurred_at",
            "opened_at",
            "closed_at",
            "not_compared",
            "not_compared_since",
            "evidence_removed_by",
        )

    def get_asset(self, one: Break) -> str | None:
        return one.asset or None

    def get_not_compared(self, one: Break) -> str | None:
        return one.not_compared or None

    def get_evidence_removed_by(self, one: Break) -> str | None:
        return one.evidence_removed_by or None


class BreakNoteSerializer(Output):
    class Meta:
        model = BreakNote
        fields = ("at", "actor", "action", "text")


class BreakDetailSerializer(BreakSerializer):
    history = BreakNoteSerializer(source="notes", many=True, read_only=True)

    class Meta(BreakSerializer.Meta):
        fields = (*BreakSerializer.Meta.fields, "history")


class Breaks(ListView):
    """What disagrees, newest first."""

    roles = {"GET": Role.VIEWER}
    serializer_class = BreakSerializer
    listing = BREAKS


class OneBreak(ApiView):
    """A break with its history."""

    roles = {"GET": Role.VIEWER}
    serializer_class = BreakDetailSerializer

    def get(self, request: Request, slug: str, id: int) -> Response:
        return self.show(find(BREAKS.rows(self), pk=id))


class BreakGroupSerializer(Shape):
    group = serializers.CharField()
    title = serializers.CharField()
    count = serializers.IntegerField(source="size")
    severity = serializers.ChoiceField(Severity.choices, source="worst", help_text="The highest.")
    value = Amount(source="total", allow_null=True, help_text="Of the breaks that have a price.")
    unpriced = serializers.IntegerField()
    awaiting_write_off = serializers.IntegerField()
    opened_at = serializers.DateTimeField(source="since")
    digest = serializers.CharField(
        source="group_digest",
        help_text="Changes when a break joins, leaves or moves.",
    )


class BreakGroups(ListView):
    """The open breaks by cause, the most urgent first."""

    roles = {"GET": Role.VIEWER}
    serializer_class = BreakGroupSerializer
    ordering = ("-level", "group")

    def get_queryset(self) -> QuerySet[Any]:
        return grouped(self.account.breaks.filter(status=Break.Status.OPEN))


class RunSerializer(Output):
    records = serializers.IntegerField(source="record_count", read_only=True)
    matched_share = Amount(read_only=True, allow_null=True)

    class Meta:
        model = Run
        fields = (
            "id",
            "started_at",
            "finished_at",
            "sources",
            "covered",
            "opened",
            "closed",
            "records",
            "unmatched",
            "matched_share",
        )


class Runs(ListView):
    """The passes of the checks that had something new to look at, newest first."""

    roles = {"GET": Role.VIEWER}
    serializer_class = RunSerializer
    listing = RUNS


class BreakRemark(Input):
    text = serializers.CharField(
        required=False,
        allow_blank=True,
        max_length=workflow.MAX_CHARACTERS,
    )


class BreakComment(Input):
    text = serializers.CharField(max_length=workflow.MAX_CHARACTERS)


class BreakAssignment(Input):
    assignee = serializers.CharField(allow_blank=True, help_text="A username, or empty for nobody.")


class BreakResolution(BreakRemark):
    reason = serializers.ChoiceField(
        [(reason.value, reason.label) for reason in workflow.PEOPLES_REASONS],
    )


class _Seen(Input):
    digest = serializers.CharField(
        required=False,
        help_text="The break's, as you saw it. 409 if it has changed.",
    )


class _Selected(Input):
    ids = serializers.ListField(
        child=serializers.IntegerField(min_value=1, max_value=2**63 - 1),
        required=False,
        max_length=workflow.MAX_IDS,
    )
    group = serializers.CharField(required=False, help_text="In place of `ids`.")
    digests = serializers.ListField(
        child=serializers.CharField(),
        required=False,
        help_text="One per id, or the group's. 409 if any has changed.",
    )


class BreakCount(Shape):
    count = serializers.IntegerField(help_text="How many breaks were acted on.")


def _routes(
    route: str,
    act: Callable[..., int],
    role: Role,
    body: type[Input],
    about: str,
) -> list[Any]:
    """An action on one break, and the same on many."""
    name = act.__name__.title().replace("_", "")
    one_body, many_body = (
        type(f"{name}Break", (body, _Seen), {}),
        type(f"{name}Breaks", (body, _Selected), {}),
    )

    class One(ApiView):
        roles = {"POST": role}
        serializer_class = BreakDetailSerializer

        @extend_schema(request=one_body, description=about, operation_id=f"break_{act.__name__}")
        def post(self, request: Request, slug: str, id: int) -> Response:
            one, fields = find(self.account.breaks.all(), pk=id), self.read(one_body)
            digests = [fields.pop("digest")] if "digest" in fields else []
            act(
                actor=self.actor,
                selection=workflow.Selection(account=self.account, ids=[id], digests=digests),
                **fields,
            )
            one.refresh_from_db()
            return self.show(one)

    class Many(ApiView):
        roles = {"POST": role}
        serializer_class = BreakCount

        @extend_schema(
            request=many_body,
            description=f"{about} All or none.",
            operation_id=f"breaks_{act.__name__}",
        )
        def post(self, request: Request, slug: str) -> Response:
            fields = self.read(many_body)
            chosen = {
                name: fields.pop(name) for name in ("ids", "group", "digests") if name in fields
            }
            selection = workflow.Selection(account=self.account, **chosen)
            return self.show({"count": act(actor=self.actor, selection=selection, **fields)})

    return [
        path(f"accounts/<slug:slug>/breaks/<int:id>/{route}/", One.as_view()),
        path(f"accounts/<slug:slug>/breaks/{route}/", Many.as_view()),
    ]


urlpatterns = [
    path("accounts/<slug:slug>/breaks/", Breaks.as_view()),
    path("accounts/<slug:slug>/breaks/<int:id>/", OneBreak.as_view()),
    path("accounts/<slug:slug>/break-groups/", BreakGroups.as_view()),
    path("accounts/<slug:slug>/runs/", Runs.as_view()),
    *_routes("assign", workflow.assign, Role.OPERATOR, BreakAssignment, "Assign to an operator."),
    *_routes("comment", workflow.comment, Role.OPERATOR, BreakComment, "Add to the history."),
    *_routes(
        "resolve",
        workflow.resolve,
        Role.OPERATOR,
        BreakResolution,
        "Resolve, with a reason.",
    ),
    *_routes(
        "reopen",
        workflow.reopen,
        Role.OPERATOR,
        BreakRemark,
        "Undo a resolution or a write-off.",
    ),
    *_routes(
        "request-write-off",
        workflow.request_write_off,
        Role.OPERATOR,
        BreakComment,
        "Ask for a write-off.",
    ),
    *_routes(
        "approve-write-off",
        workflow.approve_write_off,
        Role.APPROVER,
        BreakRemark,
        "Approve another's request.",
    ),
    *_routes(
        "decline-write-off",
        workflow.decline_write_off,
        Role.APPROVER,
        BreakRemark,
        "Decline another's request.",
    ),
]
