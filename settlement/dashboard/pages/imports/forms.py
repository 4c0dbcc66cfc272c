"""The forms that say how a file is to be read."""

import re
from collections import Counter
from datetime import date
from typing import Any
from zoneinfo import ZoneInfo

import msgspec
from django import forms
from django.http import QueryDict

from settlement.dashboard.base.filters import choice
from settlement.dashboard.presenters.wording import words
from settlement.imports.models import Upload
from settlement.imports.options import Options
from settlement.imports.readers import ReadOptions
from settlement.imports.readers.layouts import book_layout
from settlement.imports.readers.options import BOOK_COLUMNS, IGNORE
from settlement.imports.uploads import Period

_MAX_HEADERS = 200
_COLUMN = "column:"  # starts the name of a header's field
_TARGETS = [(IGNORE, "Ignore"), *((name, words(name)) for name in BOOK_COLUMNS)]
_REWORDED = {
    r"name columns with --column HEADER=NAME": "say below what each column holds",
    r"choose with --column HEADER=\w+": "choose below",
    r"give --date-order dmy or --date-order mdy": "choose the date order below",
    r"give --decimal-mark \. or --decimal-mark ,": "choose the decimal mark below",
    r"name it, as in --encoding cp1252": "name it below, as in cp1252",
    r"its --time-zone": "its time zone",
    r"--(date|decimal|time)-(order|mark|zone)\b": r"the \1 \2",
    r"--(encoding|column|alias)\b": r"the \1",
}


def reworded(message: str) -> str:
    """The readers name the command line's options, and a page has fields instead."""
    for option, field in _REWORDED.items():
        message = re.sub(option, field, message)
    return message


class Pairs(forms.Field):
    """Lines of FROM = TO."""

    def __init__(self, label: str, help_text: str) -> None:
        super().__init__(
            label=label,
            help_text=help_text,
            required=False,
            widget=forms.Textarea({"rows": 2}),
        )

    def prepare_value(self, value: Any) -> Any:
        return (
            "\n".join(f"{ours} = {theirs}" for ours, theirs in value.items())
            if isinstance(value, dict)
            else value
        )

    def to_python(self, value: Any) -> dict[str, str]:
        pairs = {}
        for line in filter(str.strip, (value or "").splitlines()):
            ours, _, theirs = (part.strip() for part in line.rpartition("="))
            if not (ours and theirs):
                raise forms.ValidationError(
                    f"“{line[:60]}” needs a name on each side of an equals sign.",
                )
            pairs[ours] = theirs
        return pairs


class PeriodForm(forms.Form):
    period_start = forms.DateField(
        label="First day",
        required=False,
        widget=forms.DateInput({"type": "date"}),
    )
    period_end = forms.DateField(
        label="Last day",
        required=False,
        widget=forms.DateInput({"type": "date"}),
    )

    def period(self) -> Period:
        return self.cleaned_data["period_start"], self.cleaned_data["period_end"]


class UploadForm(PeriodForm):
    file = forms.FileField()


class OptionsForm(forms.Form):
    time_zone = forms.CharField(
        help_text="Of book times that have no offset, such as Europe/London.",
    )
    date_order = choice([("dmy", "Day first"), ("mdy", "Month first")], blank="Tell from the file")
    decimal_mark = choice(
        [(".", "Point: 1,234.56"), (",", "Comma: 1.234,56")],
        blank="Tell from the file",
    )
    encoding = forms.CharField(
        required=False,
        help_text="Such as cp1252. Leave it empty to tell from the file.",
    )
    aliases = Pairs("Aliases", "The books' name, then Kraken's, one to a line: LUNC = LUNA.")
    columns = Pairs("Columns", "A header, then what it holds, one to a line: Lots = quantity.")

    def options(self) -> Options:
        given = {name: self.cleaned_data[name] for name in ReadOptions.__struct_fields__}
        return {name: None if value == "" else value for name, value in given.items()}


class ReadingForm(OptionsForm, PeriodForm):
    """For one held file. Its aliases and columns add to those that the file already has."""

    def __init__(self, data: QueryDict | None, upload: Upload) -> None:
        known = {
            name: value
            for name, value in upload.options.items()
            if name not in ("aliases", "columns")
        }
        super().__init__(data, initial=known | _days(upload))
        self.upload = upload
        self.fields["aliases"].label, self.fields["columns"].label = "More aliases", "More columns"
        for place, (header, column) in enumerate(
            list(_columns_read(upload).items())[:_MAX_HEADERS],
        ):
            widget = forms.Select({"id": f"column-{place}"})
            field = forms.ChoiceField(
                label=header,
                choices=_TARGETS,
                initial=column,
                widget=widget,
                required=False,
            )
            self.fields[_COLUMN + header] = field

    def mapping(self) -> list[forms.BoundField]:
        return [field for field in self if field.name.startswith(_COLUMN)]

    def settings(self) -> list[forms.BoundField]:
        return [field for field in self if not field.name.startswith(_COLUMN)]

    def clean(self) -> None:
        uses = Counter(field.value() for field in self.mapping())
        for field in self.mapping():
            if (
                field.name in self.changed_data
                and field.value() in BOOK_COLUMNS
                and uses[field.value()] > 1
            ):
                self.add_error(field.name, "Another column holds this too. Ignore one of them.")

    def options(self) -> Options:
        """The options that a person chose, since only those are remembered.

        They are whatever the person changed, or the whole of a header that was not understood.
        """
        chosen = [
            field
            for field in self.mapping()
            if self.upload.headers or field.name in self.changed_data
        ]
        columns = {field.label: field.value() for field in chosen if field.value()}
        options = super().options()
        return options | {"columns": columns | options["columns"]}

    def new_period(self) -> Period | None:
        """None keeps a period as it is, with any times that the API gave it."""
        return (
            self.period()
            if {"period_start", "period_end", "time_zone"} & set(self.changed_data)
            else None
        )


def _days(upload: Upload) -> dict[str, date]:
    zone = ZoneInfo(upload.options["time_zone"])
    ends = {"period_start": upload.period_start, "period_end": upload.period_end}
    return {name: moment.astimezone(zone).date() for name, moment in ends.items() if moment}


def _columns_read(upload: Upload) -> dict[str, str]:
    """Each header that is known, with what it is now taken for."""
    if upload.headers:
        layout = book_layout(upload.headers, msgspec.convert(upload.options, ReadOptions))
        found = {upload.headers[position]: column for column, position in layout.positions.items()}
        return dict.fromkeys(upload.headers, IGNORE) | found
    if not upload.documents:  # refused for its rows, perhaps because a column was named wrongly
        return dict(upload.options["columns"])
    read: dict[str, str] = {}
    for document in upload.documents:
        if document["kind"] == "books":
            read |= {
                document["columns"][name]: name
                for name in BOOK_COLUMNS
                if name in document["columns"]
            }
            read |= {header: IGNORE for header in document["ignored_columns"] if header not in read}
    return read
