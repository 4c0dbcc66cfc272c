"""A `Listing` on a page: the form for its filters, its rows and its export.

The filters live in the address, so that a list can be bookmarked and shared.
"""

from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, date, datetime, time, timedelta
from typing import Any, ClassVar, cast

from django import forms
from django.db.models import QuerySet
from django.http import HttpResponse
from rest_framework import serializers

from accounts.errors import BadInput
from settlement.dashboard.base.paging import PAGE_SIZE, Page, paginate
from settlement.dashboard.base.views import Visit
from settlement.dashboard.presenters.wording import words
from settlement.lists.csv_export import csv_download
from settlement.lists.listing import Listing


class FilterForm(forms.Form):
    """The controls for some of a listing's filters. The listing's own filters do the narrowing.

    Each control is built from its filter. To give it another label or widget, declare a form field
    of the same name.
    """

    listing: ClassVar[Listing]
    # The controls, in order, by their names in the address.
    shown: ClassVar[Sequence[str]]
    # For a control whose name is not its filter's name, the name of the filter.
    filter_names: ClassVar[Mapping[str, str]] = {}
    # For a control, what to say when its filter refuses the value, in place of the API's words.
    refusals: ClassVar[Mapping[str, str]] = {}

    def __init__(self, visit: Visit) -> None:
        super().__init__(visit.request.GET)
        self.visit = visit
        self._filters_class = self.listing.page_filters or self.listing.filters
        filters = self._filters_class().fields
        self.fields = {
            name: self.fields.get(name) or _control(name, filters[self._filter_name(name)])
            for name in self.shown
        }

    def clean(self) -> None:
        filled = [name for name, value in self.cleaned_data.items() if value not in (None, "")]
        values = {self._filter_name(name): self.cleaned_data[name] for name in filled}
        self._filters = self._filters_class(data=values, context={"view": self.visit})
        self._filters.is_valid()
        for name in filled:
            if errors := self._filters.errors.get(self._filter_name(name)):
                self.add_error(name, self.refusals.get(name, str(errors[0])))

    def narrow(self, rows: QuerySet[Any]) -> QuerySet[Any]:
        """A filter that cannot be read leaves no rows, never a list that only looks filtered."""
        return self._filters.narrow(rows) if self.is_valid() else rows.none()

    def page(self, rows: QuerySet[Any] | None = None, *, size: int = PAGE_SIZE) -> Page[Any]:
        """The page that the address asks for, out of `rows` or else the listing's own rows."""
        rows = self.narrow(self.listing.rows(self.visit) if rows is None else rows)
        ordering = self.listing.ordering_for(self._filters.initial_data)
        return paginate(self.visit.request, rows, *ordering, size=size)

    def export(self, name: str) -> HttpResponse:
        """Every row that the filters leave, as a CSV file whose name begins with `name`."""
        # An empty file would say that nothing matches, so a filter that cannot be read is refused.
        if not self.is_valid():
            causes = (f"{self[field].label}: {errors[0]}" for field, errors in self.errors.items())
            raise BadInput("invalid_filter", f"Nothing was exported. {' '.join(causes)}")
        rows = self.narrow(self.listing.detailed_rows(self.visit)).order_by(*self.listing.ordering)
        download = csv_download(name, self.visit.account, columns=self.listing.columns, rows=rows)
        return cast(HttpResponse, download)

    def is_filtering(self) -> bool:
        return any(self.data.get(name) for name in self.fields)

    def offer(self, name: str, values: Iterable[str]) -> None:
        """Make a control a choice among values that were read from the data."""
        self.fields[name] = choice([(value, value) for value in sorted(set(values))])

    def _filter_name(self, control: str) -> str:
        return self.filter_names.get(control, control)


class Day(forms.DateField):
    """A day in UTC, as the instant at which it starts or, with `end`, at which the next starts."""

    def __init__(self, label: str, *, end: bool = False) -> None:
        widget = forms.DateInput({"type": "date"})
        super().__init__(label=f"{label} (UTC)", required=False, widget=widget)
        self.end = end

    def clean(self, value: Any) -> datetime | None:
        day: date | None = super().clean(value)
        if day is None or (self.end and day == date.max):  # no day follows the last one
            return None
        return datetime.combine(day + timedelta(days=1 if self.end else 0), time.min, UTC)


def choice(
    choices: Iterable[tuple[str, Any]],
    label: str | None = None,
    blank: str = "All",
) -> forms.ChoiceField:
    return forms.ChoiceField(choices=[("", blank), *choices], label=label, required=False)


def _control(name: str, declared: serializers.Field[Any, Any, Any, Any]) -> forms.Field:
    if isinstance(declared, serializers.DateTimeField):
        return Day("To", end=True) if name == "until" else Day("From")
    if isinstance(declared, serializers.ChoiceField):
        return choice(
            (value, words(value) if label == value else label)
            for value, label in declared.choices.items()
        )
    return forms.CharField(required=False)
