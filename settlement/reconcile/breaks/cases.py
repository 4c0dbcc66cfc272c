"""An open break as plain values, for the rules that explain and grade it."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal, InvalidOperation
from itertools import islice
from typing import Any

from django.db.models import QuerySet

from settlement.reconcile.models import Break

_FIELDS = (
    "id",
    "kind",
    "found_by",
    "subject",
    "asset",
    "difference",
    "refs",
    "batch",
    "summary",
    "occurred_at",
)


@dataclass(frozen=True, slots=True)
class Case:
    """An open break as plain values, which are cheaper to read in bulk than `Break` is."""

    id: int
    kind: str
    found_by: str
    subject: str
    asset: str
    difference: Decimal | None
    refs: list[str]
    batch: str
    summary: str
    occurred_at: datetime
    opened_at: datetime | None
    rows: dict[str, tuple[str | None, str | None]]  # per label, the expected and the found figure

    def text(self, label: str) -> str:
        """The figure, from whichever side has one."""
        expected, found = self.rows.get(label, (None, None))
        return expected or found or ""

    def number(self, label: str) -> Decimal | None:
        return number(self.text(label))

    def numbers(self, label: str) -> tuple[Decimal | None, Decimal | None]:
        expected, found = self.rows.get(label, (None, None))
        return number(expected), number(found)


def number(text: str | None) -> Decimal | None:
    try:
        value = Decimal(text or "")
    except InvalidOperation:
        return None
    return value if value.is_finite() else None


def cases(breaks: QuerySet[Break]) -> Iterator[Case]:
    rows: Iterator[Any] = breaks.values_list(*_FIELDS, "opened_at", "figures__rows").iterator(
        chunk_size=5000,
    )
    for row in rows:
        yield Case(*row[:-1], rows={label: (expected, found) for label, expected, found in row[-1]})  # type: ignore[misc]


def pages(breaks: QuerySet[Break], size: int = 5000) -> Iterator[list[Case]]:
    each = cases(breaks)
    while page := list(islice(each, size)):
        yield page
