from rest_framework.authentication import BaseAuthentication, SessionAuthentication
from rest_framework.exceptions import AuthenticationFailed
from rest_framework.permissions import BasePermission
from rest_framework.request import Request

from accounts.access import Actor
from accounts.auth.tokens import actor_for
from accounts.models import User


class BearerToken(BaseAuthentication):
    """A token is the only way to reach the API's data.

    A session cookie is not accepted, so no browser can be tricked into calling the API.
    """

    def authenticate(self, request: Request) -> tuple[User | None, Actor] | None:
        scheme, _, secret = request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() != "bearer":
            return None
        actor = actor_for(secret.strip())
        if actor is None:
            raise AuthenticationFailed("The token is unknown, revoked or expired.")
        return actor.user, actor

    def authenticate_header(self, request: Request) -> str:
        return "Bearer"


class SignedIn(SessionAuthentication):
    def authenticate(self, request: Request) -> tuple[User, Actor] | None:
        found = super().authenticate(request)
        return (found[0], Actor(found[0])) if found else None


class Closed(BasePermission):
    """The default, so that a view which is not built on ApiView answers nobody."""

    def has_permission(self, request: Request, view: object) -> bool:
        return False
