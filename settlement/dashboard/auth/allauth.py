"""Where django-allauth meets our people: the steps of a sign-in."""

from typing import Any

from allauth.account.adapter import DefaultAccountAdapter
from allauth.account.stages import LoginStage
from allauth.account.utils import perform_login
from django.conf import settings
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.shortcuts import redirect
from django.utils.http import url_has_allowed_host_and_scheme

from accounts.auth.login import record_sign_in
from accounts.models import User
from accounts.request_origin import client_address


def admit(request: HttpRequest, user: User, *, method: str, next_url: str | None) -> HttpResponse:
    """Sign in someone whose first factor is good. Ask for a second factor if they have one."""
    ours = url_has_allowed_host_and_scheme(next_url, request.get_host(), request.is_secure())
    response: HttpResponse = perform_login(
        request,
        user,
        redirect_url=next_url if ours else None,
        signal_kwargs={"method": method},
    )
    return response


class CodeStage(LoginStage):  # type: ignore[misc]
    key = "code"
    urlname = "login_code"

    def handle(self) -> tuple[HttpResponse | None, bool]:
        return redirect(self.urlname) if self.login.user.has_second_factor else None, True


class Entrance(DefaultAccountAdapter):  # type: ignore[misc]
    def get_login_stages(self) -> list[str]:
        return [f"{__name__}.{CodeStage.__name__}"]

    def is_open_for_signup(self, request: HttpRequest) -> bool:
        return False

    def respond_user_inactive(self, request: HttpRequest, user: User) -> HttpResponse:
        return redirect("login")

    def post_login(self, request: HttpRequest, user: User, **login: Any) -> HttpResponse:
        record_sign_in(
            user=user,
            method=login["signal_kwargs"]["method"],
            address=client_address(request),
        )
        return HttpResponseRedirect(login["redirect_url"] or settings.LOGIN_REDIRECT_URL)
