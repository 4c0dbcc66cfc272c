"""Webhooks and alert channels, and what was sent to each."""

import hashlib
from typing import Any

from django import forms
from django.contrib.postgres.forms import SimpleArrayField
from django.http import Http404, HttpResponse, QueryDict
from django.shortcuts import get_object_or_404
from django.urls import path, reverse
from django.views.decorators.debug import sensitive_post_parameters

from accounts.models import Account, Role
from settlement.dashboard.base.filters import FilterForm
from settlement.dashboard.base.forms import Editor, Section, posted, secret, show_form, ticks
from settlement.dashboard.base.views import Visit, action, form_page, page
from settlement.dashboard.presenters.wording import words
from settlement.events import deliveries, destinations
from settlement.events.catalogue import FAMILIES, TOPICS, TYPES
from settlement.events.models import Destination
from settlement.lists.deliveries import DELIVERIES

Kind = Destination.Kind
_NOUNS: dict[str, str] = {
    Kind.WEBHOOK: "a webhook",
    Kind.SLACK: "a Slack channel",
    Kind.EMAIL: "an email channel",
}


class DestinationForm(Editor):
    name = forms.CharField(max_length=100)
    account = forms.ModelChoiceField(
        Account.objects.order_by("slug"),
        required=False,
        empty_label="Every account",
    )
    url = secret("URL", "Stored encrypted. Only its host is shown again.", type="url")
    recipients = SimpleArrayField(
        forms.EmailField(),
        help_text="Addresses, with commas between them.",
    )
    allow_internal = forms.BooleanField(
        label="Allow an address inside our own network",
        required=False,
    )
    active = forms.BooleanField(
        label="Active: while off, messages are held",
        required=False,
        initial=True,
    )
    wanted = ticks("Topics", ((topic, words(topic)) for topic in TOPICS))

    sections = (
        Section("Where", ("name", "account", "url", "recipients", "allow_internal", "active")),
        Section("What", ("wanted",), "With none ticked, it gets them all."),
    )

    def __init__(self, data: QueryDict | None, kind: str, held: Destination | None = None) -> None:
        super().__init__(
            data,
            initial={name: getattr(held, name, "") for name in self.base_fields} if held else None,
        )
        self.held = held
        if kind == Kind.WEBHOOK:
            self.fields["wanted"] = ticks(
                "Events",
                ((name, name) for name in sorted([*FAMILIES, *TYPES])),
            )
        if held:
            self.fields["url"] = secret(
                "New URL",
                f"Empty keeps the one at {held.origin}.",
                required=False,
                type="url",
            )
        for name in ("url", "allow_internal") if kind == Kind.EMAIL else ("recipients",):
            del self.fields[name]

    def clean_name(self) -> str:
        """Refuse a name that is taken.

        The page that shows a new secret answers the POST itself, so reloading that page must not
        add the destination again.
        """
        name: str = self.cleaned_data["name"]
        if self.held is None and Destination.objects.filter(name=name).exists():
            raise forms.ValidationError("A webhook or channel already has this name.")
        return name

    def settings(self) -> Any:
        return {name: value for name, value in self.cleaned_data.items() if name != "url" or value}


class RotationForm(Editor):
    replaces = forms.CharField(widget=forms.HiddenInput)
    overlap_hours = forms.IntegerField(
        label="The old secret also signs for (hours)",
        initial=24,
        min_value=0,
        max_value=destinations.LONGEST_OVERLAP_HOURS,
        help_text="0 ends it now.",
    )

    def clean(self) -> None:
        """A reload must not rotate again, which would drop the secret that the receiver uses."""
        if self.cleaned_data.get("replaces") != self.initial["replaces"]:
            raise forms.ValidationError(
                "The secret has changed since this form was opened. Open it again.",
            )


class DeliveryFilterForm(FilterForm):
    listing = DELIVERIES
    shown = ("state",)


@page
def listing(visit: Visit) -> HttpResponse:
    webhooks, channels = (
        [(one, destinations.problem(one)) for one in rows(actor=visit.actor)]
        for rows in (destinations.webhooks, destinations.channels)
    )
    return visit.render(
        "dashboard/settings/destinations.html",
        webhooks=webhooks,
        channels=channels,
    )


@sensitive_post_parameters()
@form_page
def add(visit: Visit, kind: str) -> HttpResponse:
    visit.actor.require(Role.ADMIN)
    if kind not in _NOUNS:
        raise Http404
    form = DestinationForm(posted(visit), kind)
    if form.is_valid():
        with form.showing_refusals():
            if kind == Kind.WEBHOOK:
                return _show_secret(
                    visit,
                    *destinations.add_webhook(actor=visit.actor, **form.settings()),
                )
            added = destinations.add_channel(actor=visit.actor, kind=kind, **form.settings())
            return _done(visit, added.pk, "Added. Send a test to see that it arrives.")
    back = ("Webhooks and alerts", reverse("destinations"))
    return show_form(visit, form, title=f"Add {_NOUNS[kind]}", commit="Add", back=back)


@page
def detail(visit: Visit, pk: int) -> HttpResponse:
    found, form = _find(visit, pk), DeliveryFilterForm(visit)
    log = DELIVERIES.rows(visit).filter(destination=found)
    return visit.render(
        "dashboard/settings/destination.html",
        destination=found,
        problem=destinations.problem(found),
        form=form,
        log=form.page(log),
    )


@sensitive_post_parameters()
@form_page
def edit(visit: Visit, pk: int) -> HttpResponse:
    found = _find(visit, pk)
    form = DestinationForm(posted(visit), found.kind, found)
    if form.is_valid():
        with form.showing_refusals():
            destinations.change_destination(actor=visit.actor, destination=found, **form.settings())
            return _done(visit, pk, "Saved.")
    return show_form(visit, form, title=f"Edit {found.name}", commit="Save", back=_back(found))


@form_page
def rotate(visit: Visit, pk: int) -> HttpResponse:
    found = _find(visit, pk)
    form = RotationForm(
        posted(visit),
        initial={"replaces": hashlib.sha256(found.sealed.encode()).hexdigest()},
    )
    if form.is_valid():
        with form.showing_refusals():
            hours = form.cleaned_data["overlap_hours"]
            rotated = destinations.rotate_secret(
                actor=visit.actor,
                webhook=found,
                overlap_hours=hours,
            )
            return _show_secret(visit, *rotated)
    return show_form(
        visit,
        form,
        title="Rotate the signing secret",
        commit="Make a new secret",
        back=_back(found),
    )


@action
def remove(visit: Visit, pk: int) -> HttpResponse:
    found = _find(visit, pk)
    destinations.remove_destination(actor=visit.actor, destination=found)
    visit.done(f"Removed {found.name}.")
    return visit.redirect("destinations")


@action
def send_test(visit: Visit, pk: int) -> HttpResponse:
    deliveries.send_test(actor=visit.actor, destination=_find(visit, pk))
    return _done(visit, pk, "A test is queued. The log shows how it goes.")


@action
def resend_failed(visit: Visit, pk: int) -> HttpResponse:
    count = deliveries.resend_failed(actor=visit.actor, destination=_find(visit, pk))
    return _done(visit, pk, f"Queued {count:,} again." if count else "No event had failed.")


@action
def resend(visit: Visit, pk: int) -> HttpResponse:
    delivery = get_object_or_404(deliveries.delivery_log(actor=visit.actor), pk=pk)
    deliveries.resend(actor=visit.actor, delivery=delivery)
    return _done(visit, delivery.destination_id, "Queued again, under the same id.")


def _find(visit: Visit, pk: int) -> Destination:
    visit.actor.require(Role.ADMIN)
    return get_object_or_404(Destination.objects.select_related("account"), pk=pk)


def _show_secret(visit: Visit, webhook: Destination, signing_secret: str) -> HttpResponse:
    """Show the secret with no redirect, so that it is in no session, cookie or address."""
    return visit.render(
        "dashboard/settings/secret.html",
        destination=webhook,
        secret=signing_secret,
    )


def _back(destination: Destination) -> tuple[str, str]:
    return destination.name, reverse("destination", args=[destination.pk])


def _done(visit: Visit, pk: int, message: str) -> HttpResponse:
    visit.done(message)
    return visit.redirect("destination", pk)


urlpatterns = [
    path("settings/destinations/", listing, name="destinations"),
    path("settings/destinations/add/<slug:kind>/", add, name="add_destination"),
    path("settings/destinations/<int:pk>/", detail, name="destination"),
    path("settings/destinations/<int:pk>/edit/", edit, name="edit_destination"),
    path("settings/destinations/<int:pk>/rotate/", rotate, name="rotate_secret"),
    path("settings/destinations/<int:pk>/remove/", remove, name="remove_destination"),
    path("settings/destinations/<int:pk>/test/", send_test, name="test_destination"),
    path("settings/destinations/<int:pk>/resend-failed/", resend_failed, name="resend_failed"),
    path("settings/deliveries/<int:pk>/resend/", resend, name="resend_delivery"),
]
