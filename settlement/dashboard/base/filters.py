"""Filters that live in the URL, so that a list can be bookmarked and shared."""

from collections.abc import Iterable
from datetime import UTC, date, datetime, time
from typing import Any, ClassVar

from django import forms
from django.db.models import Q, QuerySet

from settlement.dashboard.base.paging import Row


class FilterForm(forms.Form):
    """A filled field narrows by the column of its name, by its entry in `lookups`, or by a method
    `by_NAME`.
    """

    lookups: ClassVar[dict[str, str]] = {}

    def narrow(self, rows: QuerySet[Row]) -> QuerySet[Row]:
        """A filter that cannot be read shows its error and no rows, never a list that only looks
        filtered.
        """
        if not self.is_valid():
            return rows.none()
        for name, value in self.cleaned_data.items():
            if value not in (None, ""):
                custom = getattr(self, f"by_{name}", None)
                rows = rows.filter(
                    custom(value) if custom else Q((self.lookups.get(name, name), value)),
                )
        return rows

    def is_filtering(self) -> bool:
        return any(self.data.get(name) for name in self.fields)

    def offer(self, name: str, values: Iterable[str]) -> None:
        """Set a field's choices from data."""
        self.fields[name] = choice([(value, value) for value in sorted(set(values))])


class Day(forms.DateField):
    """A day in UTC, as its first or its last instant."""

    def __init__(self, label: str, *, end: bool = False) -> None:
        super().__init__(
            label=f"{label} (UTC)",
            required=False,
            widget=forms.DateInput({"type": "date"}),
        )
        self.instant = time.max if end else time.min

    def clean(self, value: Any) -> datetime | None:
        day: date | None = super().clean(value)
        return datetime.combine(day, self.instant, UTC) if day else None


def choice(
    choices: Iterable[tuple[str, Any]],
    label: str | None = None,
    blank: str = "All",
) -> forms.ChoiceField:
    return forms.ChoiceField(choices=[("", blank), *choices], label=label, required=False)
