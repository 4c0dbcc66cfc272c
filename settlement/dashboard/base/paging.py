"""A page of a list, with links to the pages before and after it."""

import json
from base64 import urlsafe_b64decode, urlsafe_b64encode
from dataclasses import dataclass
from typing import Generic, TypeVar

from django.core.exceptions import ValidationError
from django.db.models import Model, QuerySet
from django.http import HttpRequest

from accounts.errors import BadInput
from settlement.lists.paging import Ordering, backwards, read_page, sort_key

Row = TypeVar("Row", bound=Model)
PAGE_SIZE = 50


@dataclass(frozen=True)
class Page(Generic[Row]):
    rows: list[Row]
    previous_url: str
    next_url: str


def paginate(
    request: HttpRequest,
    rows: QuerySet[Row],
    *ordering: str,
    size: int = PAGE_SIZE,
) -> Page[Row]:
    """The page that the request's `before` or `after` parameter asks for, or else the first."""
    before = request.GET.get("before")
    cursor = before or request.GET.get("after")
    if cursor:
        direction = backwards(ordering) if before else ordering
        found, has_more = _read_beyond(cursor, rows, direction, size)
        if found and before:
            return _page(request, found[::-1], ordering, has_previous=has_more, has_next=True)
        if found:
            return _page(request, found, ordering, has_previous=True, has_next=has_more)
    # The first page also stands in for a page whose rows are gone, because an empty page would
    # say that the list has no rows at all.
    found, has_more = read_page(rows, ordering, size=size)
    return _page(request, found, ordering, has_previous=False, has_next=has_more)


def _read_beyond(
    cursor: str,
    rows: QuerySet[Row],
    ordering: Ordering,
    size: int,
) -> tuple[list[Row], bool]:
    try:
        key = json.loads(urlsafe_b64decode(cursor))
        if not isinstance(key, list):
            raise ValueError(cursor)
        if not all(isinstance(value, str) and value.isprintable() for value in key):
            raise ValueError(cursor)
        return read_page(rows, ordering, size=size, after=key)
    except (ValueError, ValidationError):
        message = "This link to a page of the list is damaged. Open the list again."
        raise BadInput("invalid_cursor", message) from None


def _page(
    request: HttpRequest,
    rows: list[Row],
    ordering: Ordering,
    *,
    has_previous: bool,
    has_next: bool,
) -> Page[Row]:
    def link(parameter: str, row: Row) -> str:
        query = request.GET.copy()
        for name in ("before", "after"):
            query.pop(name, None)
        key = json.dumps(sort_key(row, ordering))
        query[parameter] = urlsafe_b64encode(key.encode()).decode()
        return f"?{query.urlencode()}"

    return Page(
        rows,
        previous_url=link("before", rows[0]) if has_previous else "",
        next_url=link("after", rows[-1]) if has_next else "",
    )
