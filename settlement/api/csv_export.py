"""Any list as one CSV file: the same filters, order and fields as its pages."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

from django.db.models import QuerySet
from django.http import StreamingHttpResponse
from django.utils.http import content_disposition_header
from drf_spectacular.utils import Direction
from rest_framework import serializers
from rest_framework.generics import GenericAPIView

from settlement.api.schema import RouteSchema
from settlement.api.serializers import Shape
from settlement.reports.files import file_name
from settlement.reports.tables import ROWS_PER_FETCH, csv_chunks

PARAMETER = "format"


class FormatQuery(Shape):
    format = serializers.ChoiceField(
        ("json", "csv"),
        default="json",
        help_text="`csv` streams every row that the filters leave, with no paging.",
    )


class ListSchema(RouteSchema):
    def get_override_parameters(self) -> list[Any]:
        return super().get_override_parameters() + ([FormatQuery] if self.method == "GET" else [])

    def _get_response_bodies(self, direction: Direction = "response") -> Any:
        bodies = super()._get_response_bodies(direction)
        if self.method == "GET":
            bodies["200"]["content"]["text/csv"] = {"schema": {"type": "string"}}
        return bodies


def wants_csv(query: dict[str, Any]) -> bool:
    asked = FormatQuery(data=query)
    asked.is_valid(raise_exception=True)
    return bool(asked.validated_data[PARAMETER] == "csv")


def as_csv(view: GenericAPIView[Any], rows: QuerySet[Any]) -> StreamingHttpResponse:
    name = file_name(*view.request.path.strip("/").split("/")[2:], suffix="csv")
    headers = {"Content-Disposition": content_disposition_header(True, name)}
    return StreamingHttpResponse(
        csv_chunks(_rows(view, rows)),
        "text/csv; charset=utf-8",
        headers=headers,
    )


def _rows(view: GenericAPIView[Any], rows: QuerySet[Any]) -> Iterator[list[object]]:
    shape: Any = view.get_serializer(many=True)
    names = [name for name, field in shape.child.fields.items() if not field.write_only]
    yield names
    records = rows.iterator(ROWS_PER_FETCH)
    while chunk := list(islice(records, ROWS_PER_FETCH)):
        for row in shape.to_representation(view.paginate_queryset(chunk)):
            yield [row.get(name) for name in names]
