"""What the forms that change something have in common."""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar

from django import forms
from django.http import HttpResponse, QueryDict
from django.utils.crypto import salted_hmac

from accounts.errors import BadInput, Conflict
from settlement.dashboard.base.views import Visit


@dataclass(frozen=True)
class Section:
    title: str
    names: tuple[str, ...]
    note: str = ""


class Editor(forms.Form):
    """A form that changes something.

    A form with `initial` values saves every field. It is therefore refused if a colleague has
    changed one of those values since the form was opened.
    """

    sections: ClassVar[tuple[Section, ...]] = ()

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        if self.initial:
            stored = json.dumps(self.initial, sort_keys=True, default=str)
            digest = salted_hmac("form", stored, algorithm="sha256").hexdigest()
            self.fields["opened_with"] = forms.CharField(
                widget=forms.HiddenInput,
                required=False,
                initial=digest,
            )

    def full_clean(self) -> None:
        super().full_clean()
        opened_with = self.cleaned_data.pop("opened_with", "") if self.is_bound else ""
        if (
            opened_with
            and opened_with != self.fields["opened_with"].initial
            and not self.non_field_errors()
        ):
            self.add_error(
                None,
                "These settings changed while this form was open. Open the form again.",
            )

    def grouped(self) -> list[tuple[Section, list[forms.BoundField]]]:
        sections = self.sections or (
            Section("", tuple(field.name for field in self.visible_fields())),
        )
        return [
            (section, [self[name] for name in section.names if name in self.fields])
            for section in sections
        ]

    def lost_secrets(self) -> bool:
        """Whether something was typed that the form, shown again, leaves out."""
        return any(
            isinstance(field.field.widget, forms.PasswordInput) and field.data for field in self
        )

    @contextmanager
    def showing_refusals(self) -> Iterator[None]:
        """Show a refusal as an error on the form, so that what was typed is kept."""
        try:
            yield
        except (BadInput, Conflict) as refusal:
            self.add_error(None, str(refusal))


def posted(visit: Visit) -> QueryDict | None:
    return visit.request.POST if visit.request.method == "POST" else None


def secret(
    label: str,
    help_text: str = "",
    *,
    required: bool = True,
    **attrs: str,
) -> forms.CharField:
    """A field for a secret, whose value is never written back into the page."""
    widget = forms.PasswordInput({"autocomplete": "off", "spellcheck": "false", **attrs})
    return forms.CharField(label=label, help_text=help_text, required=required, widget=widget)


def password_field(
    label: str,
    help_text: str = "",
    *,
    new: bool = False,
    **options: Any,
) -> forms.CharField:
    widget = forms.PasswordInput({"autocomplete": "new-password" if new else "current-password"})
    return forms.CharField(label=label, help_text=help_text, strip=False, widget=widget, **options)


def number(
    label: str | None = None,
    help_text: str = "",
    *,
    required: bool = False,
    **limits: Any,
) -> forms.Field:
    """A decimal in a text input, since a scroll of the wheel would change a number input."""
    errors = {"invalid": "Enter a number, with a point for decimals and no commas."}
    widget = forms.TextInput({"autocomplete": "off"})
    return forms.DecimalField(
        label=label,
        help_text=help_text,
        required=required,
        widget=widget,
        error_messages=errors,
        **limits,
    )


def ticks(
    label: str,
    choices: Iterable[tuple[Any, str]],
    help_text: str = "",
    *,
    required: bool = False,
) -> Any:
    return forms.MultipleChoiceField(
        label=label,
        choices=list(choices),
        help_text=help_text,
        required=required,
        widget=forms.CheckboxSelectMultiple,
    )


def show_form(visit: Visit, form: Editor, template: str = "form", **context: Any) -> HttpResponse:
    """form.html takes `title`, `commit`, `back` (a label and an address) and perhaps `lede`."""
    return visit.render(
        f"dashboard/settings/{template}.html",
        status=400 if form.errors else 200,
        form=form,
        **context,
    )
