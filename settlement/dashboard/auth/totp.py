"""Asking for a second factor: again before an approval, and to be set up where it is required."""

from collections.abc import Callable
from functools import wraps
from typing import Any

from django import forms
from django.conf import settings
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.utils import timezone
from django.utils.deprecation import MiddlewareMixin

from accounts.auth.second_factor import check_code
from accounts.errors import Refusal
from accounts.models import User
from settlement.dashboard.base.views import View, Visit

FIELD = "one_time_code"
CAME_FROM = "came_from"
_GIVEN_AT = "code_given_at"
_OPEN_WITHOUT_SECOND_FACTOR = ("second_factor", "logout")


def code_field(
    help_text: str = "From your authenticator app, or a recovery code.",
) -> forms.CharField:
    widget = forms.TextInput(
        {"autocomplete": "one-time-code", "spellcheck": "false", "autocapitalize": "none"},
    )
    return forms.CharField(label="Code", max_length=40, help_text=help_text, widget=widget)


class CodeForm(forms.Form):
    one_time_code = code_field()

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.fields[FIELD].widget.attrs["autofocus"] = True

    def accepts(self, user: User) -> bool:
        try:
            if self.is_valid():
                check_code(user=user, code=self.cleaned_data[FIELD])
        except Refusal as refusal:
            self.add_error(FIELD, str(refusal))
        return self.is_valid()


def asks_for_code(view: View) -> View:
    """Goes under `@action` or `@form_page`.

    The POST waits, whole, in the page that asks; files cannot.
    """

    @wraps(view)
    def guarded(visit: Visit, **parts: Any) -> HttpResponse:
        request, user = visit.request, visit.actor.in_person()
        visit.came_from = request.POST.get(CAME_FROM, visit.came_from)
        if request.method != "POST" or _given_lately(request) or not user.has_second_factor:
            return view(visit, **parts)
        form = CodeForm(request.POST if FIELD in request.POST else None)
        if form.accepts(user):
            request.session[_GIVEN_AT] = timezone.now().timestamp()
            return view(visit, **parts)
        ours = (FIELD, CAME_FROM, "csrfmiddlewaretoken")
        held = [
            (name, value)
            for name, values in request.POST.lists()
            if name not in ours
            for value in values
        ]
        return visit.render(
            "dashboard/ask_code.html",
            form=form,
            held=[*held, (CAME_FROM, visit.came_from)],
        )

    return guarded


def _given_lately(request: HttpRequest) -> bool:
    return bool(
        timezone.now().timestamp() - request.session.get(_GIVEN_AT, 0)
        < settings.CODE_WINDOW_SECONDS,
    )


class RequireSecondFactor(MiddlewareMixin):
    """Enforces PRIMERECON_REQUIRE_TOTP.

    Someone who has no second factor can do nothing in the browser but set one up.
    """

    def process_view(
        self,
        request: HttpRequest,
        view: Callable[..., Any],
        *parts: Any,
    ) -> HttpResponse | None:
        if not (
            settings.REQUIRE_TOTP
            and getattr(view, "login_required", True)
            and isinstance(request.user, User)
        ):
            return None
        exempt = (
            request.resolver_match
            and request.resolver_match.url_name in _OPEN_WITHOUT_SECOND_FACTOR
        )
        return None if exempt or request.user.has_second_factor else redirect("second_factor")
