from contextlib import suppress
from datetime import date, datetime
from typing import Any

import msgspec
from django.urls import path
from drf_spectacular.utils import extend_schema, extend_schema_field
from rest_framework import parsers, serializers
from rest_framework.request import Request
from rest_framework.response import Response

from accounts.models import Role
from settlement.api.json import ExactParser, check_text
from settlement.api.serializers import Input, Output, Shape
from settlement.api.views import ApiView, ListView, find
from settlement.imports import uploads
from settlement.imports.models import Upload
from settlement.imports.options import remembered_options, set_options
from settlement.lists.imports import IMPORTS


class ImportOptions(Input):
    columns = serializers.DictField(
        child=serializers.CharField(),
        required=False,
        help_text="A header in the books, to our column or `ignore`.",
    )
    aliases = serializers.DictField(
        child=serializers.CharField(),
        required=False,
        help_text="A symbol or asset in the books, to Kraken's.",
    )
    time_zone = serializers.CharField(
        required=False,
        help_text="Of book times that have no offset.",
    )
    date_order = serializers.ChoiceField(["dmy", "mdy"], required=False, allow_null=True)
    decimal_mark = serializers.ChoiceField([".", ","], required=False, allow_null=True)
    encoding = serializers.CharField(required=False, allow_null=True)


class ImportedDocument(Shape):
    """One table or reply in the file."""

    name = serializers.CharField()
    kind = serializers.CharField()
    rows = serializers.IntegerField()
    new = serializers.IntegerField()
    unchanged = serializers.IntegerField()
    corrected = serializers.IntegerField(help_text="Book rows that supersede an earlier version.")
    conflicting = serializers.IntegerField(
        help_text="Kraken's records that we hold with other figures.",
    )
    skipped = serializers.IntegerField()
    columns = serializers.DictField(
        child=serializers.CharField(),
        help_text="Our column, to the header read for it.",
    )
    ignored_columns = serializers.ListField(child=serializers.CharField())
    period_start = serializers.CharField(allow_null=True)
    period_end = serializers.CharField(allow_null=True)
    first_rows = serializers.ListField(child=serializers.DictField())


class ImportProblem(Shape):
    file = serializers.CharField()
    line = serializers.IntegerField(allow_null=True)
    cause = serializers.CharField()


class ImportSerializer(Output):
    options = ImportOptions(read_only=True)
    kinds = serializers.ListField(child=serializers.CharField(), read_only=True)
    documents = ImportedDocument(many=True, read_only=True)
    problems = ImportProblem(many=True, read_only=True)
    headers = serializers.ListField(child=serializers.CharField(), read_only=True)

    class Meta:
        model = Upload
        fields = (
            "id",
            "name",
            "state",
            "kinds",
            "sha256",
            "size_bytes",
            "rows_read",
            "options",
            "period_start",
            "period_end",
            "documents",
            "problems",
            "headers",
            "uploaded_by",
            "uploaded_at",
            "imported_at",
            "withdrawn_at",
            "withdrawal_reason",
        )


@extend_schema_field({"type": "string", "example": "2026-12-01"})
class DayOrTime(serializers.Field[date, Any, str, Any]):
    def to_internal_value(self, data: Any) -> date:
        for kind in (date, datetime):
            with suppress(ValueError, TypeError):
                return kind.fromisoformat(data)
        raise serializers.ValidationError("Give a date or a time, as in ISO 8601.")


@extend_schema_field({"type": "string", "description": "The import options, as JSON."})
class OptionsAsText(serializers.Field[dict[str, Any], Any, str, Any]):
    def to_internal_value(self, data: Any) -> dict[str, Any]:
        try:
            options = msgspec.json.decode(data, type=dict[str, Any])
        except (msgspec.DecodeError, TypeError, RecursionError):
            raise serializers.ValidationError("Give a JSON object.") from None
        check_text(options, "The field options")
        return options


class Reading(Input):
    options: Any = ImportOptions(required=False)
    period_start = DayOrTime(
        required=False,
        help_text="By default, the period is the span of the rows.",
    )
    period_end = DayOrTime(
        required=False,
        help_text="Inclusive. A date is a whole day in the books' time zone.",
    )

    def validate(self, attrs: dict[str, Any]) -> dict[str, Any]:
        period = attrs.pop("period_start", None), attrs.pop("period_end", None)
        return attrs | ({"period": period} if any(period) else {})


class NewImport(Reading):
    preview = serializers.BooleanField(
        default=False,
        help_text="Hold the file until it is confirmed.",
    )


class NewFile(NewImport):
    file = serializers.FileField()
    options = OptionsAsText(required=False)


class NewRows(NewImport):
    rows = serializers.ListField(
        child=serializers.DictField(),
        help_text="Book rows, keyed by column.",
    )
    name = serializers.CharField(default="rows", max_length=200)


class Reason(Input):
    reason = serializers.CharField(max_length=2000)


class Imports(ListView):
    """Uploaded files, newest first."""

    roles = {"GET": Role.VIEWER, "POST": Role.OPERATOR}
    serializer_class = ImportSerializer
    listing = IMPORTS
    parser_classes = (parsers.MultiPartParser, ExactParser)
    atomic = False

    @extend_schema(
        request={"multipart/form-data": NewFile, "application/json": NewRows},
        responses={201: ImportSerializer, 202: ImportSerializer},
    )
    def post(self, request: Request, slug: str) -> Response:
        """Import a file, or book rows.

        202 means that a worker will read the file: follow the import's `state` and `rows_read`.
        """
        if request.content_type.startswith("multipart/"):
            if len(request.FILES.getlist("file")) > 1:
                raise serializers.ValidationError(
                    {"file": ["Send one file at a time, or pack them in a ZIP archive."]},
                )
            body = self.read(NewFile)
            body["name"] = body["file"].name
        else:
            body = self.read(NewRows)
            body["file"] = uploads.rows_as_file(body.pop("rows"))
        upload = uploads.upload_file(actor=self.actor, account=self.account, **body)
        return self.show(upload, 202 if upload.pending else 201)


class OneImport(ApiView):
    roles = {"GET": Role.VIEWER}
    serializer_class = ImportSerializer

    def get(self, request: Request, slug: str, id: int) -> Response:
        return self.show(find(self.account.uploads.all(), pk=id))


class ImportStep(ApiView):
    roles = {"POST": Role.OPERATOR}
    serializer_class = ImportSerializer

    def take(self, step: Any, body: type[Input]) -> Response:
        upload = step(
            actor=self.actor,
            upload=find(self.account.uploads.all(), pk=self.kwargs["id"]),
            **self.read(body),
        )
        return self.show(upload, 202 if upload.pending else 200)


class PreviewImport(ImportStep):
    @extend_schema(request=Reading, responses={200: ImportSerializer, 202: ImportSerializer})
    def post(self, request: Request, slug: str, id: int) -> Response:
        """Preview a held or refused file again, with other options or another period."""
        return self.take(uploads.preview_again, Reading)


class ConfirmImport(ImportStep):
    atomic = False

    @extend_schema(request=None, responses={200: ImportSerializer, 202: ImportSerializer})
    def post(self, request: Request, slug: str, id: int) -> Response:
        """Import a previewed file."""
        return self.take(uploads.confirm, Input)


class DiscardImport(ImportStep):
    @extend_schema(request=None)
    def post(self, request: Request, slug: str, id: int) -> Response:
        """Drop a file that does not count yet."""
        return self.take(uploads.discard, Input)


class WithdrawImport(ImportStep):
    atomic = False

    @extend_schema(request=Reason)
    def post(self, request: Request, slug: str, id: int) -> Response:
        """Take back imported books. What the other imports say then stands."""
        return self.take(uploads.withdraw, Reason)


class RememberedOptions(ApiView):
    """How this account's files are read, unless an upload says otherwise."""

    roles = {"GET": Role.VIEWER, "PUT": Role.OPERATOR}
    serializer_class = ImportOptions

    def get(self, request: Request, slug: str) -> Response:
        return self.show(remembered_options(self.account))

    def put(self, request: Request, slug: str) -> Response:
        """Replace them all."""
        return self.show(
            set_options(actor=self.actor, account=self.account, options=self.read(ImportOptions)),
        )


urlpatterns = [
    path("accounts/<slug:slug>/imports/", Imports.as_view()),
    path("accounts/<slug:slug>/imports/<int:id>/", OneImport.as_view()),
    path("accounts/<slug:slug>/imports/<int:id>/preview/", PreviewImport.as_view()),
    path("accounts/<slug:slug>/imports/<int:id>/confirm/", ConfirmImport.as_view()),
    path("accounts/<slug:slug>/imports/<int:id>/discard/", DiscardImport.as_view()),
    path("accounts/<slug:slug>/imports/<int:id>/withdraw/", WithdrawImport.as_view()),
    path("accounts/<slug:slug>/import-options/", RememberedOptions.as_view()),
]
