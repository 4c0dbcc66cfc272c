"""Paging by keyset: no COUNT and no OFFSET, so the last page costs what the first does."""

import json
from base64 import urlsafe_b64decode, urlsafe_b64encode
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from django.core.exceptions import ValidationError
from django.db.models import Model, Q, QuerySet
from django.http import HttpRequest

from accounts.errors import BadInput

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
    *order: str,
    size: int = PAGE_SIZE,
) -> Page[Row]:
    """`order` names columns that are never null, and that are unique together.

    An index should match it.
    """
    before = request.GET.get("before")
    cursor = before or request.GET.get("after")
    walk = (
        [name[1:] if name.startswith("-") else f"-{name}" for name in order]
        if before
        else list(order)
    )
    found = list(_beyond(rows, walk, cursor).order_by(*walk)[: size + 1]) if cursor else []
    # the first page also stands in for one whose rows are gone, which would say that there are none
    if not found:
        before = cursor = None
        found = list(rows.order_by(*order)[: size + 1])
    more, found = len(found) > size, found[:size]
    if before:
        found.reverse()
    has_previous, has_next = (more, True) if before else (bool(cursor), more)
    return Page(
        found,
        _address(request, before=_cursor(found[0], order)) if has_previous else "",
        _address(request, after=_cursor(found[-1], order)) if has_next else "",
    )


def _beyond(rows: QuerySet[Row], order: Sequence[str], cursor: str) -> QuerySet[Row]:
    try:
        values = json.loads(urlsafe_b64decode(cursor))
        if not isinstance(values, list) or not all(
            isinstance(value, str) and value.isprintable() for value in values
        ):
            raise ValueError(cursor)
        return rows.filter(_following(list(zip(order, values, strict=True))))
    except (ValueError, ValidationError):
        raise BadInput(
            "invalid_cursor",
            "This link to a page of the list is damaged. Open the list again.",
        ) from None


def _following(keys: list[tuple[str, str]]) -> Q:
    (name, value), *rest = keys
    lookup = f"{name[1:]}__lt" if name.startswith("-") else f"{name}__gt"
    # The inclusive bound stands alone, so that an index scan can start from it.
    return (
        Q((f"{lookup}e", value)) & (Q((lookup, value)) | _following(rest))
        if rest
        else Q((lookup, value))
    )


def _cursor(row: Model, order: Sequence[str]) -> str:
    return urlsafe_b64encode(
        json.dumps([str(getattr(row, name.lstrip("-"))) for name in order]).encode(),
    ).decode()


def _address(request: HttpRequest, **cursor: Any) -> str:
    query = request.GET.copy()
    for name in ("before", "after"):
        query.pop(name, None)
    query.update(cursor)
    return f"?{query.urlencode()}"
