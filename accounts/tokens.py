"""API tokens. Only a digest is stored: a token has 256 random bits, so a slow hash would add nothing."""

import hashlib
import secrets
from datetime import datetime

from django.db import transaction
from django.utils import timezone

from accounts import audit
from accounts.access import Actor, rank
from accounts.errors import BadInput, Forbidden
from accounts.models import Role, Token, User


@transaction.atomic
def issue_token(
    *, actor: Actor, user: User, name: str, role: str = "", expires_at: datetime | None = None
) -> tuple[Token, str]:
    """Returns the token's row and its secret, which is never shown again."""
    # A token is its owner for the four-eyes rule, so not even an admin may make one for someone else.
    if actor.user not in (None, user):
        raise Forbidden("not_your_token", "People make their own tokens.")
    highest = max([user.role, *user.grants.values_list("role", flat=True)], key=rank)
    if rank(role) > min(rank(highest), rank(actor.ceiling)):
        raise BadInput("role_too_high", "A token's role cannot be higher than its owner's.")
    if expires_at and expires_at <= timezone.now():
        raise BadInput("already_expired", "The expiry must be in the future.")
    if not role and actor.ceiling != Role.ADMIN:
        role = actor.ceiling
    secret = f"prt_{secrets.token_urlsafe(32)}"
    token = Token.objects.create(user=user, name=name, digest=_digest(secret), role=role, expires_at=expires_at)
    after = {"owner": user.username, "name": name, "role": role, "expires_at": expires_at}
    audit.record("token.issued", actor=actor, subject=f"token:{token.pk}", after=after)
    return token, secret


@transaction.atomic
def revoke_token(*, actor: Actor, token: Token) -> None:
    if actor.user != token.user:
        actor.require(Role.ADMIN)
    if Token.objects.filter(pk=token.pk, revoked_at=None).update(revoked_at=timezone.now()):
        audit.record("token.revoked", actor=actor, subject=f"token:{token.pk}")


def actor_for(secret: str) -> Actor | None:
    live = Token.objects.filter(revoked_at=None, user__is_active=True).exclude(expires_at__lte=timezone.now())
    token = live.select_related("user").filter(digest=_digest(secret)).first()
    return Actor(token.user, token.role or Role.ADMIN) if token else None


def _digest(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()
