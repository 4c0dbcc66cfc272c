"""The declaration of a list."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from django.db.models import QuerySet

from settlement.lists.filters import Filters, Reader
from settlement.lists.paging import Ordering
from settlement.reports.tables import Columns


@dataclass(frozen=True, kw_only=True)
class Listing:
    # Every row that the reader may see, before any filter.
    rows: Callable[[Reader], QuerySet[Any]]
    # Adds the related records that the API and an export show, and that a page does without.
    details: Callable[[QuerySet[Any]], QuerySet[Any]] = lambda rows: rows
    ordering: Ordering = ("-id",)
    # The ordering to page by while a given filter is in use, where the usual one would be slow.
    ordering_by_filter: Mapping[str, Ordering] = field(default_factory=dict)
    # These are the API's query parameters, so a change to them is a change to the API.
    filters: type[Filters] = Filters
    # A subclass of `filters`, where the dashboard has a filter that the API lacks or reads
    # differently.
    page_filters: type[Filters] | None = None
    # The columns of the dashboard's export. The API exports the fields of its serializer.
    columns: Columns = field(default_factory=dict)

    def detailed_rows(self, reader: Reader) -> QuerySet[Any]:
        return self.details(self.rows(reader))

    def ordering_for(self, filters_in_use: Collection[str]) -> Ordering:
        for name, ordering in self.ordering_by_filter.items():
            if name in filters_in_use:
                return ordering
        return self.ordering
