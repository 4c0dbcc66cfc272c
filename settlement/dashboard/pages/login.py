"""Signing in and out. Other pages know only the route names `login` and `logout`."""

from allauth.account.stages import LoginStageController
from django import forms
from django.contrib import auth
from django.contrib.auth.decorators import login_not_required
from django.contrib.auth.forms import UsernameField
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.urls import include, path
from django.views.decorators.cache import never_cache
from django.views.decorators.debug import sensitive_post_parameters

from accounts.auth.login import check_password, record_sign_out
from accounts.auth.login_limits import TooManyTries
from accounts.errors import Refusal
from accounts.request_origin import client_address
from settlement.dashboard.auth import oidc
from settlement.dashboard.auth.allauth import CodeStage, admit
from settlement.dashboard.auth.totp import CodeForm
from settlement.dashboard.base.forms import password_field
from settlement.dashboard.base.views import Visit, action


class SignInForm(forms.Form):
    username = UsernameField(max_length=150, widget=forms.TextInput({"autofocus": True}))
    password = password_field("Password")


@login_not_required
@never_cache
@sensitive_post_parameters()
def login(request: HttpRequest) -> HttpResponse:
    form = SignInForm(request.POST if request.method == "POST" else None)
    next_url, refusal = request.POST.get("next", request.GET.get("next", "")), None
    if form.is_valid():
        name, password = form.cleaned_data["username"], form.cleaned_data["password"]
        try:
            user = check_password(
                name=name,
                password=password,
                address=client_address(request),
            )
            return admit(request, user, method="password", next_url=next_url)
        except Refusal as error:
            refusal = error
    context = {"form": form, "next": next_url, "refusal": refusal, "provider": oidc.provider_name()}
    response = render(request, "dashboard/login.html", context)
    if isinstance(refusal, TooManyTries):
        response.status_code, response["Retry-After"] = refusal.status, refusal.wait_seconds
    return response


@login_not_required
@never_cache
@sensitive_post_parameters()
def login_code(request: HttpRequest) -> HttpResponse:
    stage = LoginStageController.enter(request, CodeStage.key)
    if stage is None or not stage.login.user.is_active:
        return redirect("login")
    form = CodeForm(request.POST if request.method == "POST" else None)
    if form.accepts(stage.login.user):
        response: HttpResponse = stage.exit()
        return response
    return render(request, "dashboard/login_code.html", {"form": form})


@action
def logout(visit: Visit) -> HttpResponse:
    record_sign_out(actor=visit.actor)
    auth.logout(visit.request)
    return redirect("login")


urlpatterns = [
    path("login/", login, name="login"),
    path("login/code/", login_code, name="login_code"),
    path("logout/", logout, name="logout"),
    path("", include(oidc.urlpatterns)),
]
