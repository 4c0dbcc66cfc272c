from typing import Any

from django.http import FileResponse
from django.urls import path
from drf_spectacular.types import OpenApiTypes
from drf_spectacular.utils import extend_schema
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from accounts.models import Role
from settlement.api.schema import Error
from settlement.api.serializers import Input, Shape
from settlement.api.views import ApiView, find
from settlement.batches.models import Batch
from settlement.reports import downloads
from settlement.reports.account_codes import LONGEST_CODE, Chart, Code, set_codes
from settlement.reports.models import AccountCode

_CSV = {(200, "text/csv"): OpenApiTypes.STR}


class StatementQuery(Input):
    format = serializers.ChoiceField(("csv", "xlsx"), default="csv")


class PeriodQuery(Input):
    since = serializers.DateTimeField(help_text="Entries dated at or after.")
    until = serializers.DateTimeField(help_text="Entries dated before.")


class AccountCodeSerializer(Input):
    role = serializers.ChoiceField(AccountCode.Role.choices)
    asset = serializers.CharField(
        default="",
        allow_blank=True,
        max_length=50,
        help_text="Empty for any other asset.",
    )
    code = serializers.CharField(max_length=LONGEST_CODE)


class ChartSerializer(Input):
    codes = AccountCodeSerializer(many=True)


class _Report(ApiView):
    roles = {"GET": Role.VIEWER}
    serializer_class = Shape

    def query(self, shape: type[Input] = Input) -> dict[str, Any]:
        query = shape(data=self.request.query_params.dict())
        query.is_valid(raise_exception=True)
        return dict(query.validated_data)

    def batch(self, kraken_id: str) -> Batch:
        return find(self.account.batches.all(), kraken_id=kraken_id)


class BatchStatement(_Report):
    """A batch's statement.

    It lists the legs, transfers, ledger entries, instructions, approvals, breaks and trades.
    """

    @extend_schema(
        parameters=[StatementQuery],
        responses={**_CSV, (200, downloads.XLSX): OpenApiTypes.BINARY},
    )
    def get(self, request: Request, slug: str, id: str) -> FileResponse:
        make = (
            downloads.statement_xlsx
            if self.query(StatementQuery)["format"] == "xlsx"
            else downloads.statement_csv
        )
        return _send(make(actor=self.actor, batch=self.batch(id)))


class BatchJournal(_Report):
    """The double-entry journal of a batch and its trades.

    The answer is 409 if a trade's assets or direction are unknown.
    """

    @extend_schema(responses={**_CSV, 409: Error})
    def get(self, request: Request, slug: str, id: str) -> FileResponse:
        self.query()
        return _send(downloads.batch_journal(actor=self.actor, batch=self.batch(id)))


class PeriodJournal(_Report):
    """The double-entry journal of a period. 409 if a trade's assets or direction are unknown."""

    @extend_schema(parameters=[PeriodQuery], responses={**_CSV, 409: Error})
    def get(self, request: Request, slug: str) -> FileResponse:
        return _send(
            downloads.period_journal(
                actor=self.actor,
                account=self.account,
                **self.query(PeriodQuery),
            ),
        )


class EvidencePack(_Report):
    """A batch's evidence pack.

    The `Manifest-SHA256` header holds the hash that the audit log records.
    """

    @extend_schema(responses={(200, downloads.ZIP): OpenApiTypes.BINARY})
    def get(self, request: Request, slug: str, id: str) -> FileResponse:
        self.query()
        pack = downloads.evidence_pack(actor=self.actor, batch=self.batch(id))
        response = _send(pack)
        response["Manifest-SHA256"] = pack.manifest_sha256
        return response


class AccountCodes(ApiView):
    """The firm's own account codes for the journal, by role and optionally by asset."""

    roles = {"GET": Role.VIEWER, "PUT": Role.ADMIN}
    serializer_class = ChartSerializer

    def get(self, request: Request, slug: str) -> Response:
        return self.show(Chart(self.account))

    def put(self, request: Request, slug: str) -> Response:
        """Replace all the codes. A role that is left out goes back to its default."""
        codes = [Code(**code) for code in self.read(ChartSerializer)["codes"]]
        return self.show(set_codes(actor=self.actor, account=self.account, codes=codes))


def _send(download: downloads.Download) -> FileResponse:
    return FileResponse(
        download.file,
        as_attachment=True,
        filename=download.name,
        content_type=download.content_type,
    )


urlpatterns = [
    path("accounts/<slug:slug>/batches/<str:id>/statement/", BatchStatement.as_view()),
    path("accounts/<slug:slug>/batches/<str:id>/journal/", BatchJournal.as_view()),
    path("accounts/<slug:slug>/batches/<str:id>/pack/", EvidencePack.as_view()),
    path("accounts/<slug:slug>/journal/", PeriodJournal.as_view()),
    path("accounts/<slug:slug>/account-codes/", AccountCodes.as_view()),
]
