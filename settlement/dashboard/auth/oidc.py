"""OpenID Connect. django-allauth runs the exchange; it never links, creates or changes a person."""

from typing import Any, NoReturn

import jwt
from allauth.core.exceptions import ImmediateHttpResponse
from allauth.socialaccount.adapter import DefaultSocialAccountAdapter, get_adapter
from allauth.socialaccount.providers.oauth2.client import OAuth2Error
from allauth.socialaccount.providers.oauth2.views import OAuth2CallbackView
from allauth.socialaccount.providers.openid_connect.views import OpenIDConnectOAuth2Adapter
from django.conf import settings
from django.contrib.auth.decorators import login_not_required
from django.http import Http404, HttpRequest, HttpResponse
from django.shortcuts import render
from django.urls import path
from django.views.decorators.cache import never_cache
from django.views.decorators.http import require_GET

from accounts.auth import login
from accounts.errors import Refusal
from accounts.request_origin import client_address
from settlement.dashboard.auth.allauth import admit

PROVIDER = "sso"
SIGNATURES = [
    "RS256",
    "RS384",
    "RS512",
    "PS256",
    "PS384",
    "PS512",
    "ES256",
    "ES384",
    "ES512",
    "EdDSA",
]
CLOCK_LEEWAY_SECONDS = 60
# The network's errors, and those of a reply that is not JSON or lacks a field.
PROVIDER_FAULTS = (OSError, ValueError, KeyError)


def provider_name() -> str:
    """Empty when single sign-on is off."""
    providers = settings.SOCIALACCOUNT_PROVIDERS
    return str(providers["openid_connect"]["APPS"][0]["name"]) if providers else ""


class Exchange(OpenIDConnectOAuth2Adapter):  # type: ignore[misc]
    """The exchange of a code for an ID token, checked more strictly than allauth does.

    Here allauth checks no signature, and takes the provider's word for its issuer.
    """

    def complete_login(self, request: HttpRequest, app: Any, token: Any, **exchange: Any) -> Any:
        claims = self._verified(app, exchange["response"].get("id_token") or "")
        if "email_verified" not in claims:  # some providers tell it only on request
            told = self._fetch_user_info(token.token)
            if told.get("sub") != claims["sub"]:
                raise OAuth2Error("The user info is someone else's.")
            claims |= {name: told.get(name) for name in ("email", "email_verified")}
        kept = {name: claims.get(name) for name in ("iss", "sub", "email", "email_verified")}
        return self.get_provider().sociallogin_from_response(request, kept)

    def _verified(self, app: Any, id_token: str) -> dict[str, Any]:
        with get_adapter().get_requests_session() as session:
            published = session.get(self.openid_config["jwks_uri"]).json()
        try:
            keys, named = (
                jwt.PyJWKSet.from_dict(published),
                jwt.get_unverified_header(id_token).get("kid"),
            )
            return jwt.decode(
                id_token,
                keys[named] if named else keys.keys[0],
                SIGNATURES,
                audience=app.client_id,
                issuer=app.settings["issuer"],
                leeway=CLOCK_LEEWAY_SECONDS,
                options={"require": ["exp", "sub"]},
            )
        except jwt.PyJWTError as error:
            raise OAuth2Error(f"The ID token was refused: {error}") from error


class KnownPeopleOnly(DefaultSocialAccountAdapter):  # type: ignore[misc]
    def pre_social_login(self, request: HttpRequest, sociallogin: Any) -> NoReturn:
        try:
            user = login.find_by_claims(sociallogin.account.extra_data)
        except Refusal as refusal:
            raise ImmediateHttpResponse(_failed(request, str(refusal))) from refusal
        raise ImmediateHttpResponse(
            admit(request, user, method="sso", next_url=sociallogin.state.get("next")),
        )

    def on_authentication_error(
        self,
        request: HttpRequest,
        provider: Any,
        **fault: Any,
    ) -> NoReturn:
        unknown_state = "state_id" in fault["extra_context"]
        cause = (
            "The state is not one that this browser was given."
            if unknown_state
            else "The provider refused."
        )
        raise ImmediateHttpResponse(_failed(request, str(fault["exception"] or cause)))


@login_not_required
@never_cache
@require_GET
def start(request: HttpRequest, provider_id: str) -> HttpResponse:
    """Send the browser to the provider.

    A link leads here and not a form, because the content security policy's form-action would stop a
    form that is redirected to the provider.
    """
    provider = _exchange(request, provider_id).get_provider()
    try:
        response: HttpResponse = provider.redirect(
            request,
            process="login",
            next_url=request.GET.get("next"),
        )
    except PROVIDER_FAULTS as fault:
        return _failed(request, f"The provider could not be read: {fault!r}")
    return response


@login_not_required
@never_cache
@require_GET
def finish(request: HttpRequest, provider_id: str) -> HttpResponse:
    try:
        response: HttpResponse = OAuth2CallbackView.adapter_view(_exchange(request, provider_id))(
            request,
        )
    except PROVIDER_FAULTS as fault:
        return _failed(request, f"The provider could not be read: {fault!r}")
    return response


def _exchange(request: HttpRequest, provider_id: str) -> Exchange:
    if provider_id != PROVIDER or not provider_name():
        raise Http404
    return Exchange(request, provider_id)


def _failed(request: HttpRequest, cause: str) -> HttpResponse:
    """The cause is for the audit log alone, since it can tell who has an account."""
    printable = "".join(filter(str.isprintable, cause[:300]))
    login.record_sign_on_failure(cause=printable, address=client_address(request))
    return render(request, "dashboard/sign_on_failed.html", status=403)


urlpatterns = [
    path("login/<slug:provider_id>/start/", start, name="openid_connect_login"),
    path("login/<slug:provider_id>/callback/", finish, name="openid_connect_callback"),
]
