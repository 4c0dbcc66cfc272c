"""The API's pages: a `limit`, and a signed `cursor` that holds the last row's sort key."""

from typing import Any

from django.core import signing
from rest_framework import pagination, serializers
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.utils.urls import replace_query_param

from accounts.errors import BadInput
from settlement.api.serializers import Shape
from settlement.lists.paging import read_page, sort_key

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
    """Pages a list by its view's `ordering`."""

    next_url: str | None = None

    def paginate_queryset(self, queryset: Any, request: Request, view: Any = None) -> list[Any]:
        query = PageQuery(data=request.query_params.dict())
        query.is_valid(raise_exception=True)
        limit, cursor = query.validated_data["limit"], query.validated_data.get("cursor")
        # With this salt, a cursor is good only for the list and the ordering that gave it out.
        signer = signing.Signer(salt=f"cursor {request.path} {view.ordering}", sep=".")
        try:
            after = signer.unsign_object(cursor) if cursor else None
        except signing.BadSignature:
            message = "The cursor is not one that this list gave out."
            raise BadInput("invalid_cursor", message) from None
        rows, has_more = read_page(queryset, view.ordering, size=limit, after=after)
        if has_more:
            next_cursor = signer.sign_object(sort_key(rows[-1], view.ordering))
            self.next_url = replace_query_param(request.build_absolute_uri(), "cursor", next_cursor)
        return rows

    def get_paginated_response(self, data: Any) -> Response:
        return Response({"results": data, "next": self.next_url})

    def get_paginated_response_schema(self, schema: dict[str, Any]) -> dict[str, Any]:
        properties = {"results": schema, "next": {"type": ["string", "null"], "format": "uri"}}
        return {"type": "object", "required": list(properties), "properties": properties}
