"""Any list as one CSV file: the same filters, order and fields as its pages."""

from collections.abc import Iterator
from itertools import islice
from operator import methodcaller
from typing import Any

from django.db.models import QuerySet
from django.http import StreamingHttpResponse
from drf_spectacular.utils import Direction
from rest_framework import serializers
from rest_framework.generics import GenericAPIView

from settlement.api.schema import RouteSchema
from settlement.api.serializers import Shape
from settlement.lists.csv_export import csv_download
from settlement.reports.tables import ROWS_PER_FETCH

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
    serializer: Any = view.get_serializer(many=True)
    columns = {
        name: methodcaller("get", name)
        for name, field in serializer.child.fields.items()
        if not field.write_only
    }

    def serialized_rows() -> Iterator[dict[str, object]]:
        records = rows.iterator(ROWS_PER_FETCH)
        while chunk := list(islice(records, ROWS_PER_FETCH)):
            yield from serializer.to_representation(view.paginate_queryset(chunk))

    route = view.request.path.strip("/").split("/")[2:]  # what follows /api/v1/
    return csv_download(*route, columns=columns, rows=serialized_rows())
