"""Paging by the last row's sort key: no count, no offset, and no row skipped or repeated when
others arrive.
"""

from collections.abc import Sequence
from typing import Any

from django.core import signing
from django.db.models import Q
from rest_framework import pagination, serializers
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.utils.urls import replace_query_param

from accounts.errors import BadInput
from settlement.api.serializers import Shape

PARAMETERS = ("cursor", "limit")


class PageQuery(Shape):
    cursor = serializers.CharField(
        required=False,
        help_text="Set by the `next` link of the page before.",
    )
    limit = serializers.IntegerField(
        default=100,
        min_value=1,
        max_value=1000,
        help_text="Rows per page.",
    )


class KeysetPages(pagination.BasePagination):
    """The view's `ordering` names attributes that are never null, and that together are unique."""

    next_url: str | None = None

    def paginate_queryset(self, queryset: Any, request: Request, view: Any = None) -> list[Any]:
        query = PageQuery(data=request.query_params.dict())
        query.is_valid(raise_exception=True)
        limit, cursor = query.validated_data["limit"], query.validated_data.get("cursor")
        signer = signing.Signer(salt=f"cursor {request.path} {view.ordering}", sep=".")
        if cursor:
            try:
                queryset = queryset.filter(_after(view.ordering, signer.unsign_object(cursor)))
            except signing.BadSignature:
                raise BadInput(
                    "invalid_cursor",
                    "The cursor is not one that this list gave out.",
                ) from None
        rows = list(queryset.order_by(*view.ordering)[: limit + 1])
        if len(rows) > limit:
            key = [str(getattr(rows[limit - 1], name.lstrip("-"))) for name in view.ordering]
            self.next_url = replace_query_param(
                request.build_absolute_uri(),
                "cursor",
                signer.sign_object(key),
            )
        return rows[:limit]

    def get_paginated_response(self, data: Any) -> Response:
        return Response({"results": data, "next": self.next_url})

    def get_paginated_response_schema(self, schema: dict[str, Any]) -> dict[str, Any]:
        properties = {"results": schema, "next": {"type": ["string", "null"], "format": "uri"}}
        return {"type": "object", "required": list(properties), "properties": properties}


def _after(ordering: Sequence[str], key: Sequence[str]) -> Q:
    name, beyond = ordering[0].lstrip("-"), "lt" if ordering[0].startswith("-") else "gt"
    strictly = Q(**{f"{name}__{beyond}": key[0]})
    if len(ordering) == 1:
        return strictly
    # The inclusive bound stands outside the OR, so that an index scan can start from it.
    return Q(**{f"{name}__{beyond}e": key[0]}) & (strictly | _after(ordering[1:], key[1:]))
