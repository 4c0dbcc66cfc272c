"""The policy and terms in force, proposals to change them, and every past version."""

from typing import Any

from django import forms
from django.http import HttpResponse
from django.shortcuts import get_object_or_404
from django.urls import path, reverse

from accounts.errors import BadInput
from accounts.models import Account, AuditEntry, Role
from settlement.dashboard.auth.totp import asks_for_code
from settlement.dashboard.base.forms import posted, show_form
from settlement.dashboard.base.paging import paginate
from settlement.dashboard.base.views import Visit, action, form_page, page
from settlement.dashboard.pages.settings.controls_form import ControlsForm, asset_rows
from settlement.dashboard.presenters.controls import labelled, with_thousands
from settlement.dashboard.presenters.differences import Difference, compare
from settlement.instructions.controls import (
    approve_controls,
    change_controls,
    currencies_of,
    reject_controls,
)
from settlement.instructions.controls_diff import IN_CURRENCY
from settlement.instructions.models import Controls


class SuggestedTerms(forms.Form):
    change = forms.JSONField()


@page
def controls(visit: Visit) -> HttpResponse:
    stored = visit.account.controls.select_related("proposed_by", "decided_by")
    past = paginate(visit.request, stored.exclude(state=Controls.State.PROPOSED), "-id", size=20)
    return visit.render(
        "dashboard/settings/controls.html",
        policy=visit.account.policy,
        terms=visit.account.terms,
        assets=asset_rows(visit.account),
        proposals=_described(visit.account, list(stored.filter(state=Controls.State.PROPOSED))),
        past=past,
        versions=_described(visit.account, past.rows),
    )


@form_page
def edit(visit: Visit) -> HttpResponse:
    visit.actor.require(Role.ADMIN, visit.account)
    form = ControlsForm(posted(visit), visit.account)
    if form.is_valid():
        with form.showing_refusals():
            return _change(visit, policy=form.policy(), terms=form.terms())
    return show_form(
        visit,
        form,
        "edit_controls",
        title="Change the policy and terms",
        lede="A change that loosens nothing counts at once. Any other waits for a second admin.",
        commit="Save or propose",
        back=("Policy and terms", reverse("controls", args=[visit.slug])),
        proposal_waits=visit.account.controls.filter(state=Controls.State.PROPOSED).exists(),
    )


@action
def apply_terms(visit: Visit) -> HttpResponse:
    visit.actor.require(Role.ADMIN, visit.account)
    form = SuggestedTerms(visit.request.POST)
    if not (form.is_valid() and isinstance(form.cleaned_data["change"], dict)):
        raise BadInput("invalid_terms", "The suggestion is damaged. Run the check again.")
    return _change(visit, terms=form.cleaned_data["change"])


@action
@asks_for_code
def approve(visit: Visit, pk: int) -> HttpResponse:
    approve_controls(actor=visit.actor, version=get_object_or_404(visit.account.controls, pk=pk))
    visit.done(f"Approved. Version {pk} is in force.")
    return visit.redirect("controls")


@action
def reject(visit: Visit, pk: int) -> HttpResponse:
    reject_controls(actor=visit.actor, version=get_object_or_404(visit.account.controls, pk=pk))
    visit.done(f"Version {pk} is rejected. The controls in force stay.")
    return visit.redirect("controls")


def _change(visit: Visit, **changes: dict[str, Any]) -> HttpResponse:
    version = change_controls(actor=visit.actor, account=visit.account, **changes)
    waits = "Proposed. It loosens the controls, so nothing changes until a second admin approves."
    visit.done(waits if version.loosens else f"Version {version.pk} is in force.")
    return visit.redirect("controls")


def _described(
    account: Account,
    versions: list[Controls],
) -> list[tuple[Controls, list[str], list[Difference]]]:
    """Each version of the controls, with what it loosens and all that it changes.

    The earlier values come from the audit log, which alone knows what was in force at the time.
    """
    by_subject = {f"controls:{version.pk}": version for version in versions}
    before = dict(
        AuditEntry.objects.filter(subject__in=by_subject).values_list("subject", "before"),
    )
    currencies = currencies_of(account, versions)
    return [
        (
            version,
            [labelled(line) for line in version.loosens],
            _changes(before.get(subject) or {}, version, currencies[version.pk]),
        )
        for subject, version in by_subject.items()
    ]


def _changes(before: dict[str, Any], version: Controls, currency: str) -> list[Difference]:
    rows = compare(
        before.get("policy", {}) | before.get("terms", {}),
        version.policy | version.terms,
    )
    changes = []
    for name, old, new in rows:
        if old != new:
            unit = f" {currency}" if name.endswith(IN_CURRENCY) else ""
            shown = (
                value and with_thousands(value) + (unit if value[0].isdigit() else "")
                for value in (old, new)
            )
            changes.append(Difference(labelled(name), *shown))
    return changes


urlpatterns = [
    path("a/<slug:slug>/settings/controls/", controls, name="controls"),
    path("a/<slug:slug>/settings/controls/edit/", edit, name="edit_controls"),
    path("a/<slug:slug>/settings/controls/terms/", apply_terms, name="apply_terms"),
    path("a/<slug:slug>/settings/controls/<int:pk>/approve/", approve, name="approve_controls"),
    path("a/<slug:slug>/settings/controls/<int:pk>/reject/", reject, name="reject_controls"),
]
