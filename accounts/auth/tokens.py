"""API tokens.

Only a digest is stored: a token has 256 random bits, so a slow hash would add nothing.
"""

import hashlib
import secrets
from datetime import datetime

from django.db import transaction
from django.db.models import QuerySet
from django.utils import timezone

from accounts import audit
from accounts.access import Actor, rank
from accounts.errors import BadInput, Forbidden
from accounts.models import Role, Token, User
from accounts.second_person import hands


def visible_tokens(*, actor: Actor) -> QuerySet[Token]:
    """One's own; for an admin, everyone's."""
    tokens = Token.objects.select_related("user")
    return tokens if actor.may(Role.ADMIN) else tokens.filter(user=actor.user)


def live(tokens: QuerySet[Token]) -> QuerySet[Token]:
    return tokens.filter(revoked_at=None, user__is_active=True).exclude(
        expires_at__lte=timezone.now(),
    )


def highest_role(user: User) -> str:
    return max([user.role, *user.grants.values_list("role", flat=True)], key=rank)


@transaction.atomic
def issue_token(
    *,
    actor: Actor,
    user: User,
    name: str,
    role: str = "",
    expires_at: datetime | None = None,
) -> tuple[Token, str]:
    """Returns the token's row and its secret, which is never shown again."""
    # A token is its owner for the four-eyes rule, so not even an admin may make one for someone
    # else.
    if actor.user not in (None, user):
        raise Forbidden("not_your_token", "People make their own tokens.")
    _take_turn(user)
    if rank(role) > min(rank(highest_role(user)), rank(actor.ceiling)):
        raise BadInput(
            "role_too_high",
            "A token's role cannot be higher than its owner's, or its maker's.",
        )
    if expires_at and expires_at <= timezone.now():
        raise BadInput("already_expired", "The expiry must be in the future.")
    if not role and actor.ceiling != Role.ADMIN:
        role = actor.ceiling
    if actor.token:
        expires_at = _within_life_of(actor.token, expires_at)
    secret = f"prt_{secrets.token_urlsafe(32)}"
    token = Token.objects.create(
        user=user,
        name=name,
        digest=_digest(secret),
        role=role,
        expires_at=expires_at,
        parent=actor.token,
        known_to=_others_behind(actor),
    )
    after = {"owner": user.username, "name": name, "role": role, "expires_at": expires_at}
    audit.record("token.issued", actor=actor, subject=f"token:{token.pk}", after=after)
    return token, secret


@transaction.atomic
def revoke_token(*, actor: Actor, token: Token) -> None:
    """Also revokes the tokens that it made, and theirs."""
    if actor.user != token.user:
        actor.require(Role.ADMIN)
    elif actor.token and rank(token.role or highest_role(token.user)) > rank(actor.ceiling):
        raise Forbidden("permission_denied", "A token cannot revoke one that outranks it.")
    _take_turn(token.user)
    generation = [token.pk]
    while generation:
        _revoke(actor, Token.objects.filter(pk__in=generation))
        generation = list(Token.objects.filter(parent__in=generation).values_list("pk", flat=True))


@transaction.atomic
def revoke_all(*, actor: Actor, user: User) -> None:
    actor.require(Role.ADMIN)
    _take_turn(user)
    _revoke(actor, user.tokens.all())


def actor_for(secret: str) -> Actor | None:
    token = live(Token.objects.select_related("user")).filter(digest=_digest(secret)).first()
    return Actor(token.user, token.role or Role.ADMIN, token) if token else None


def _others_behind(actor: Actor) -> list[int]:
    """The other people who may be behind the login.

    This includes those who had set its credentials when the request began, in case the login was
    confirmed while the request ran.
    """
    if actor.user is None:
        return []
    return sorted({*hands(actor), *actor.user.credentials_set_by} - {actor.user.pk})


def _within_life_of(parent: Token, expires_at: datetime | None) -> datetime | None:
    if not live(Token.objects.filter(pk=parent.pk)).exists():
        raise Forbidden("token_ended", "This token has just been revoked, or has expired.")
    if parent.expires_at and expires_at and expires_at > parent.expires_at:
        raise BadInput(
            "outlives_maker",
            f"This token ends at {parent.expires_at.isoformat()}, and so must its own.",
        )
    return expires_at or parent.expires_at


def _revoke(actor: Actor, tokens: QuerySet[Token]) -> None:
    for pk in tokens.filter(revoked_at=None).values_list("pk", flat=True):
        Token.objects.filter(pk=pk).update(revoked_at=timezone.now())
        audit.record("token.revoked", actor=actor, subject=f"token:{pk}")


def _take_turn(owner: User) -> None:
    """So that no token is made by one that is being revoked."""
    User.objects.select_for_update(no_key=True).get(pk=owner.pk)


def _digest(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()
