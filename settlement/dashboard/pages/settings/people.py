"""People, their roles on each account, and everyone's tokens."""

from collections.abc import Callable
from typing import Any, NamedTuple

from django import forms
from django.db.models import Exists, OuterRef
from django.http import Http404, HttpResponse
from django.shortcuts import get_object_or_404, redirect
from django.urls import path, reverse
from django.views.decorators.debug import sensitive_post_parameters

from accounts import people
from accounts.auth import tokens
from accounts.models import Role, SecondFactor, User
from accounts.second_person import names
from settlement.dashboard.auth.totp import asks_for_code, code_field
from settlement.dashboard.base.filters import FilterForm, choice
from settlement.dashboard.base.forms import Editor, password_field, posted, show_form
from settlement.dashboard.base.paging import paginate
from settlement.dashboard.base.views import Visit, action, form_page, page
from settlement.lists.tokens import TOKENS


def _role() -> forms.ChoiceField:
    field = choice(Role.choices, "Role on every account", blank="None: only where granted")
    field.help_text = (
        "A viewer reads, an operator requests, an approver approves, an admin sets up."
    )
    return field


class NewPersonForm(Editor):
    name = forms.CharField(label="Username", max_length=150)
    email = forms.EmailField(required=False, help_text="Single sign-on finds the person by it.")
    role = _role()
    password = password_field(
        "Their password",
        "With none, they can use only single sign-on.",
        new=True,
        required=False,
    )


class StandingForm(Editor):
    role = _role()
    active = forms.BooleanField(
        label="Active: turning this off ends their sessions and tokens",
        required=False,
    )


class GrantForm(Editor):
    username = forms.CharField()
    role = forms.ChoiceField(choices=Role.choices)


class Reset(NamedTuple):
    """A change to how someone signs in, for which the admin proves who they are."""

    title: str
    use_case: Callable[..., object]
    fields: Callable[[User], dict[str, forms.Field]]


RESETS = {
    "password": Reset(
        "Set a new password",
        people.reset_password,
        lambda user: {
            "password": password_field("Their password", "Ask them to change it.", new=True),
        },
    ),
    "email": Reset(
        "Change the email address",
        people.set_email,
        lambda user: {
            "email": forms.EmailField(label="Their email", required=False, initial=user.email),
        },
    ),
    "two-factor": Reset("Remove the second factor", people.reset_second_factor, lambda user: {}),
}


class TokenFilterForm(FilterForm):
    listing = TOKENS
    shown = ("owner",)


@page
def everyone(visit: Visit) -> HttpResponse:
    second_factor = Exists(SecondFactor.objects.filter(user=OuterRef("pk"), confirmed=True))
    rows = (
        people.everyone(actor=visit.actor)
        .annotate(two_factor=second_factor)
        .prefetch_related("grants__account")
    )
    return visit.render(
        "dashboard/settings/people.html",
        people=paginate(visit.request, rows, "username"),
    )


@sensitive_post_parameters()
@form_page
@asks_for_code
def add(visit: Visit) -> HttpResponse:
    visit.actor.require(Role.ADMIN)
    form = NewPersonForm(posted(visit))
    if form.is_valid():
        with form.showing_refusals():
            given: dict[str, Any] = form.cleaned_data | {
                "password": form.cleaned_data["password"] or None,
            }
            user = people.add_user(actor=visit.actor, **given)
            visit.done(f"Added {user.username}.")
            return visit.redirect("person", user.pk)
    lede = (
        "If you give them a password or an email address,"
        " the two of you count as one person for approvals, "
    )
    lede += "until another admin confirms their login."
    return show_form(
        visit,
        form,
        title="Add a person",
        lede=lede,
        commit="Add",
        back=("People", reverse("people")),
    )


@form_page
@asks_for_code
def person(visit: Visit, pk: int) -> HttpResponse:
    user = get_object_or_404(people.everyone(actor=visit.actor), pk=pk)
    form = StandingForm(posted(visit), initial={"role": user.role, "active": user.is_active})
    if form.is_valid():
        with form.showing_refusals():
            people.change_user(actor=visit.actor, user=user, **form.cleaned_data)
            visit.done(f"Saved {user.username}.")
            return visit.redirect("today" if user == visit.actor.user else "people")
    granted = dict(user.grants.values_list("account", "role"))
    return show_form(
        visit,
        form,
        "person",
        title=user.username,
        commit="Save",
        back=("People", reverse("people")),
        person=user,
        setters=names(user.credentials_set_by),
        grants=[(account, granted.get(account.pk, "")) for account in visit.accounts],
    )


@action
@asks_for_code
def confirm(visit: Visit, pk: int) -> HttpResponse:
    user = get_object_or_404(people.everyone(actor=visit.actor), pk=pk)
    shown = visit.request.POST.get("credentials_version", "")
    people.confirm_user(actor=visit.actor, user=user, credentials_version=shown)
    visit.done(f"{user.username} counts as an independent person.")
    return visit.redirect("person", pk)


@sensitive_post_parameters()
@form_page
def reset(visit: Visit, pk: int, what: str) -> HttpResponse:
    user, admin = (
        get_object_or_404(people.everyone(actor=visit.actor), pk=pk),
        visit.actor.in_person(),
    )
    if what not in RESETS:
        raise Http404
    step, form = RESETS[what], Editor(posted(visit))
    form.fields = step.fields(user) | _proof(admin)
    if form.is_valid():
        with form.showing_refusals():
            step.use_case(actor=visit.actor, user=user, **form.cleaned_data)
            visit.done(f"Done. {user.username} is signed out everywhere.")
            return visit.redirect("person", pk)
    lede = f"This signs {user.username} out everywhere."
    if user != admin:
        lede += (
            " The two of you then count as one person for approvals,"
            " until another admin confirms their login."
        )
    back = (user.username, reverse("person", args=[pk]))
    return show_form(visit, form, title=step.title, lede=lede, commit=step.title, back=back)


@form_page
@asks_for_code
def grants(visit: Visit) -> HttpResponse:
    held = people.grants_on(actor=visit.actor, account=visit.account).order_by("user__username")
    form = GrantForm(posted(visit))
    if form.is_valid():
        with form.showing_refusals():
            user, role = people.find_user(form.cleaned_data["username"]), form.cleaned_data["role"]
            people.set_grant(actor=visit.actor, user=user, account=visit.account, role=role)
            visit.done(f"Granted {user.username} the {role} role on {visit.account.name}.")
            return visit.redirect("grants")
    return show_form(visit, form, "grants", grants=held)


@action
@asks_for_code
def remove_grant(visit: Visit, pk: int) -> HttpResponse:
    user = get_object_or_404(people.grants_on(actor=visit.actor, account=visit.account), pk=pk).user
    people.set_grant(actor=visit.actor, user=user, account=visit.account, role="")
    visit.done(f"{user.username} no longer has a grant on {visit.account.name}.")
    return redirect("today") if user == visit.actor.user else visit.redirect("grants")


@page
def all_tokens(visit: Visit) -> HttpResponse:
    visit.actor.require(Role.ADMIN)
    form, visible = TokenFilterForm(visit), TOKENS.rows(visit)
    rows = visible.annotate(works=Exists(tokens.live(visible).filter(pk=OuterRef("pk"))))
    return visit.render(
        "dashboard/settings/tokens.html",
        form=form,
        tokens=form.page(rows),
    )


@action
def revoke(visit: Visit, pk: int) -> HttpResponse:
    visit.actor.require(Role.ADMIN)
    token = get_object_or_404(tokens.visible_tokens(actor=visit.actor), pk=pk)
    tokens.revoke_token(actor=visit.actor, token=token)
    visit.done(f"Revoked {token.name}, and any token that it made.")
    return visit.redirect("all_tokens")


def _proof(admin: User) -> dict[str, forms.Field]:
    fields: dict[str, forms.Field] = {}
    if admin.has_usable_password():
        fields["your_password"] = password_field("Your own password")
    if admin.has_second_factor:
        fields["your_code"] = code_field("Your own, from your authenticator app.")
    return fields


urlpatterns = [
    path("settings/people/", everyone, name="people"),
    path("settings/people/add/", add, name="add_person"),
    path("settings/people/<int:pk>/", person, name="person"),
    path("settings/people/<int:pk>/confirm/", confirm, name="confirm_person"),
    path("settings/people/<int:pk>/<slug:what>/", reset, name="reset_person"),
    path("settings/tokens/", all_tokens, name="all_tokens"),
    path("settings/tokens/<int:pk>/revoke/", revoke, name="revoke_any_token"),
    path("a/<slug:slug>/settings/people/", grants, name="grants"),
    path("a/<slug:slug>/settings/people/<int:pk>/remove/", remove_grant, name="remove_grant"),
]
