"""A person's own password, second factor and tokens."""

import base64
from datetime import timedelta
from typing import Any

import qrcode  # type: ignore[import-untyped]
from django import forms
from django.conf import settings
from django.contrib.auth import update_session_auth_hash
from django.contrib.auth.password_validation import validate_password
from django.http import HttpResponse
from django.shortcuts import get_object_or_404
from django.urls import path
from django.utils import timezone
from qrcode.image.svg import SvgPathFillImage  # type: ignore[import-untyped]

from accounts import people
from accounts.access import rank
from accounts.auth import login, second_factor, tokens
from accounts.errors import Refusal
from accounts.models import Role, SecondFactor, User
from settlement.dashboard.auth.totp import FIELD, asks_for_code, code_field
from settlement.dashboard.base.forms import password_field, posted
from settlement.dashboard.base.navigation import Entry
from settlement.dashboard.base.views import Visit, action, form_page, page


class PasswordForm(forms.Form):
    current = password_field("Current password")
    new = password_field(
        "New password",
        "12 characters or more.",
        new=True,
        validators=[validate_password],
    )
    again = password_field("New password again", new=True)

    def __init__(self, user: User, data: Any = None) -> None:
        super().__init__(data)
        if user.has_second_factor:
            self.fields[FIELD] = code_field()

    def clean_again(self) -> str:
        if self.cleaned_data["again"] != self.data.get("new"):
            raise forms.ValidationError("The two differ.")
        return str(self.cleaned_data["again"])


class SetupForm(forms.Form):
    one_time_code = code_field("The six digits that the app now shows.")

    def __init__(self, user: User, data: Any = None) -> None:
        super().__init__(data)
        if user.has_usable_password():
            self.fields["password"] = password_field("Your password")


class TokenForm(forms.Form):
    name = forms.CharField(max_length=100, help_text="What will use it.")
    role = forms.ChoiceField()  # holds its place among the fields
    days = forms.IntegerField(
        label="Days until it expires",
        initial=90,
        min_value=1,
        max_value=3650,
    )

    def __init__(self, user: User, data: Any = None) -> None:
        super().__init__(data)
        highest = rank(tokens.highest_role(user))
        self.fields["role"] = forms.ChoiceField(
            label="Highest role",
            choices=Role.choices[: highest + 1],
        )


@page
def profile(visit: Visit) -> HttpResponse:
    return _profile(visit)


@action
def change_password(visit: Visit) -> HttpResponse:
    form = PasswordForm(visit.actor.in_person(), visit.request.POST)
    if form.is_valid():
        given = form.cleaned_data
        try:
            people.change_own_password(
                actor=visit.actor,
                current=given["current"],
                new=given["new"],
                code=given.get(FIELD, ""),
            )
        except Refusal as refusal:
            form.add_error(None, str(refusal))
        else:
            update_session_auth_hash(visit.request, visit.actor.in_person())
            visit.done("Your password is changed, and your other sessions have ended.")
            return visit.redirect("profile")
    return _profile(visit, password_form=form)


@form_page
def set_up_second_factor(visit: Visit) -> HttpResponse:
    user = visit.actor.in_person()
    if user.has_second_factor:
        return visit.redirect("profile")
    form = SetupForm(user, posted(visit))
    if not form.is_bound:
        second_factor.begin_setup(actor=visit.actor)
    elif form.is_valid():
        try:
            return _finish_setup(visit, form.cleaned_data)
        except Refusal as refusal:
            form.add_error(None, str(refusal))
    secret, address = second_factor.pending_secret(actor=visit.actor)
    return visit.render(
        "dashboard/second_factor.html",
        form=form,
        secret=secret,
        qr=_qr_image(address),
        required=settings.REQUIRE_TOTP,
    )


@action
@asks_for_code
def renew_recovery_codes(visit: Visit) -> HttpResponse:
    return visit.render(
        "dashboard/recovery_codes.html",
        codes=second_factor.renew_recovery_codes(actor=visit.actor),
    )


@action
@asks_for_code
def turn_off_second_factor(visit: Visit) -> HttpResponse:
    second_factor.turn_off(actor=visit.actor)
    visit.done("Two-factor sign-in is off.")
    return visit.redirect("profile")


@action
@asks_for_code  # a token approves without one
def make_token(visit: Visit) -> HttpResponse:
    user = visit.actor.in_person()
    form = TokenForm(user, visit.request.POST)
    if not form.is_valid():
        return _profile(visit, token_form=form)
    given = form.cleaned_data
    expires_at = timezone.now() + timedelta(days=given["days"])
    token, secret = tokens.issue_token(
        actor=visit.actor,
        user=user,
        name=given["name"],
        role=given["role"],
        expires_at=expires_at,
    )
    return visit.render("dashboard/new_token.html", token=token, secret=secret)


@action
def revoke_token(visit: Visit, pk: int) -> HttpResponse:
    token = get_object_or_404(visit.actor.in_person().tokens, pk=pk)
    tokens.revoke_token(actor=visit.actor, token=token)
    visit.done(f"Revoked: {token.name}.")
    return visit.redirect("profile")


def _profile(visit: Visit, **bound: forms.Form) -> HttpResponse:
    user = visit.actor.in_person()
    context: dict[str, Any] = {
        "password_form": PasswordForm(user),
        "token_form": TokenForm(user),
        "factor": SecondFactor.objects.filter(user=user, confirmed=True)
        .values("recovery_digests__len")
        .first(),
        "required": settings.REQUIRE_TOTP,
        "tokens": tokens.live(user.tokens.order_by("-id")),
    }
    context.update(bound)
    return visit.render("dashboard/profile.html", **context)


def _finish_setup(visit: Visit, given: dict[str, str]) -> HttpResponse:
    if "password" in given:
        login.confirm_identity(actor=visit.actor, password=given["password"])
    codes = second_factor.confirm_setup(actor=visit.actor, code=given[FIELD])
    update_session_auth_hash(visit.request, visit.actor.in_person())
    return visit.render("dashboard/recovery_codes.html", codes=codes)


def _qr_image(text: str) -> str:
    """The QR code as a data address, which the content security policy allows for images.

    The image has its own white background, so that it can be scanned in the dark theme.
    """
    svg = qrcode.make(text, image_factory=SvgPathFillImage).to_string()
    return f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"


urlpatterns = [
    path("profile/", profile, name="profile"),
    path("profile/password/", change_password, name="change_password"),
    path("profile/two-factor/", set_up_second_factor, name="second_factor"),
    path("profile/two-factor/off/", turn_off_second_factor, name="turn_off_second_factor"),
    path("profile/recovery-codes/", renew_recovery_codes, name="renew_recovery_codes"),
    path("profile/tokens/", make_token, name="make_token"),
    path("profile/tokens/<int:pk>/revoke/", revoke_token, name="revoke_token"),
]
navigation = [Entry("Profile", "profile", icon="ring", order=99, per_account=False)]
