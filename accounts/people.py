"""Adding people, and changing what they may do."""

from typing import Any

from django.contrib.auth.password_validation import validate_password
from django.core.exceptions import ValidationError
from django.db import IntegrityError, transaction
from django.db.models import QuerySet

from accounts import audit
from accounts.access import Actor
from accounts.auth import login_limits
from accounts.auth.login import confirm_identity
from accounts.auth.second_factor import end_sessions
from accounts.auth.tokens import revoke_all
from accounts.errors import BadInput, Conflict, Forbidden, invalid_fields
from accounts.locks import Lock, lock
from accounts.models import Account, Grant, Role, SecondFactor, User
from accounts.second_person import hands, names, note_setters
from accounts.security_events import announce


def everyone(*, actor: Actor) -> QuerySet[User]:
    actor.require(Role.ADMIN)
    return User.objects.all()


def find_user(name: str) -> User:
    user = User.objects.filter(username__iexact=name).first()
    if user is None:
        raise BadInput("unknown_user", f"Nobody is named {name}.")
    return user


@transaction.atomic
def add_user(
    *,
    actor: Actor,
    name: str,
    role: str,
    password: str | None = None,
    email: str = "",
) -> User:
    """With no password, the person can use tokens and single sign-on only."""
    actor.require(Role.ADMIN)
    # as the sign-in form reads it
    user = User(username=User.normalize_username(name), role=role, email=email)
    _check_password(user, password)
    try:
        _save(user)
    except IntegrityError:
        raise Conflict("name_taken", f"Someone is already named {name}.") from None
    audit.record(
        "user.added",
        actor=actor,
        subject=_subject(user),
        after={"role": role, "email": email},
    )
    if password is not None or email:
        note_setters(user, hands(actor))
    announce(
        "person.added",
        f"added {user.username} with {_role_words(role)}",
        actor=actor,
        user=user,
        **_standing(user),
    )
    return user


@transaction.atomic
def confirm_user(*, actor: Actor, user: User, credentials_version: str | None = None) -> User:
    """Vouch that only its owner can use this login.

    The login then counts as a second person to the admins who set it up. Such an admin may still
    hold a session or a token. So the login's sessions end, and its earlier tokens keep their
    `known_to`.

    `credentials_version` is the login's version as the confirming admin saw it, so that the admin
    does not vouch for a later reset.
    """
    actor.require(Role.ADMIN)
    user = _locked(user)
    if actor.user == user:
        raise Forbidden("own_request", "You cannot confirm your own login. Ask another admin.")
    if shared := set(hands(actor)) & {user.pk, *user.credentials_set_by}:
        raise Forbidden(
            "not_independent",
            f"{names(shared)} could be behind both your login and {user.username},"
            " so you cannot confirm it. "
            f"Ask another admin, or run `primerecon user confirm {user.username}` on the host.",
        )
    if not user.credentials_set_by:
        return user
    if credentials_version not in (None, user.credentials_version):
        message = (
            f"The credentials of {user.username} have changed since you looked."
            " Ask them again before confirming."
        )
        raise Conflict("credentials_changed", message)
    setters = names(user.credentials_set_by)
    user.credentials_set_by = []
    user.save(update_fields=["credentials_set_by"])
    end_sessions(user)
    audit.record(
        "user.confirmed",
        actor=actor,
        subject=_subject(user),
        before={"credentials_set_by": setters},
    )
    announce(
        "person.confirmed",
        f"confirmed that {user.username} is not {setters}",
        actor=actor,
        user=user,
    )
    return user


@transaction.atomic
def change_user(
    *,
    actor: Actor,
    user: User,
    role: str | None = None,
    active: bool | None = None,
) -> User:
    """Change a person's login.

    Deactivating a login also ends its sessions and tokens. Reactivating it does not bring them
    back.
    """
    actor.require(Role.ADMIN)
    lock(None, Lock.ADMINS)  # or two admins could each remove the other
    user = _locked(user)
    before, was_admin = _standing(user), user.is_active and user.role == Role.ADMIN
    user.role = user.role if role is None else role
    user.is_active = user.is_active if active is None else active
    _save(user)
    if was_admin and not User.objects.filter(role=Role.ADMIN, is_active=True).exists():
        raise Conflict(
            "last_admin",
            f"{user.username} is the only active admin. Make another first.",
        )
    if before["active"] and not user.is_active:
        end_sessions(user)
        revoke_all(actor=actor, user=user)
    if _standing(user) != before:
        audit.record(
            "user.changed",
            actor=actor,
            subject=_subject(user),
            before=before,
            after=_standing(user),
        )
        deed = (
            f"changed {user.username} from {_standing_words(before)} to"
            f" {_standing_words(_standing(user))}"
        )
        announce("person.changed", deed, actor=actor, user=user, **_standing(user))
    return user


def grants_on(*, actor: Actor, account: Account) -> QuerySet[Grant]:
    actor.require(Role.ADMIN, account)
    return account.grants.select_related("user")


@transaction.atomic
def set_grant(*, actor: Actor, user: User, account: Account, role: str) -> None:
    """An empty role takes the grant away."""
    if role not in (*Role.values, ""):
        raise BadInput("invalid", f"The roles are {', '.join(Role.values)}.")
    held = grants_on(actor=actor, account=account).filter(user=_locked(user))
    before = held.values_list("role", flat=True).first() or ""
    if role == before:
        return
    if role:
        Grant.objects.update_or_create(user=user, account=account, defaults={"role": role})
    else:
        held.delete()
    audit.record(
        "grant.changed",
        actor=actor,
        subject=_subject(user),
        account=account,
        before={"role": before},
        after={"role": role},
    )
    deed = (
        f"changed the grant of {user.username} on {account.slug} from {before or 'none'} to"
        f" {role or 'none'}"
    )
    announce("person.grant_changed", deed, actor=actor, user=user, account=account.slug, role=role)


@transaction.atomic
def set_password(*, actor: Actor, user: User, password: str) -> None:
    """Ends the person's sessions. A token must go through `reset_password`."""
    if actor.token:
        raise Forbidden("not_by_token", "A token cannot set a password.")
    if actor.user != user:
        actor.require(Role.ADMIN)
    _store_password(actor, user, password)


def change_own_password(*, actor: Actor, current: str, new: str, code: str = "") -> None:
    user = actor.in_person()
    confirm_identity(actor=actor, password=current, code=code)
    set_password(actor=actor, user=user, password=new)


def reset_password(
    *,
    actor: Actor,
    user: User,
    password: str,
    your_password: str = "",
    your_code: str = "",
) -> None:
    _confirm_admin(actor, your_password, your_code)
    with transaction.atomic():
        _store_password(actor, user, password)


def reset_second_factor(
    *,
    actor: Actor,
    user: User,
    your_password: str = "",
    your_code: str = "",
) -> None:
    """For a lost device. The person then signs in without a code, and sets up another."""
    _confirm_admin(actor, your_password, your_code)
    with transaction.atomic():
        SecondFactor.objects.filter(user=user).delete()
        end_sessions(user)
        login_limits.for_codes(user).clear()
        audit.record("user.second_factor_reset", actor=actor, subject=_subject(user))
        _credential_set(
            actor,
            user,
            "second_factor",
            f"removed the second factor of {user.username}",
        )


def set_email(
    *,
    actor: Actor,
    user: User,
    email: str,
    your_password: str = "",
    your_code: str = "",
) -> User:
    """Guarded like a password, since single sign-on will link whoever holds this address."""
    _confirm_admin(actor, your_password, your_code)
    with transaction.atomic():
        user = _locked(user)
        if actor.user == user and email.lower() != user.email.lower():
            _refuse_colleagues_address(email)
        before = {"email": user.email, "subject": user.sign_on_subject}
        user.email, user.sign_on_subject = email, ""
        _save(user)
        end_sessions(user)
        audit.record(
            "user.email_set",
            actor=actor,
            subject=_subject(user),
            before=before,
            after={"email": email},
        )
        _credential_set(
            actor,
            user,
            "email",
            f"set the email address of {user.username} to {email or 'none'}",
        )
    return user


def invalid(error: ValidationError) -> BadInput:
    return invalid_fields(error.message_dict)


def _confirm_admin(actor: Actor, password: str, code: str) -> None:
    """Outside the change's transaction, so that a wrong guess stays counted."""
    actor.require(Role.ADMIN)
    confirm_identity(actor=actor, password=password, code=code)


def _store_password(actor: Actor, user: User, password: str) -> None:
    _check_password(user, password)
    login_limits.for_name(user.username).clear()
    user.save(update_fields=["password"])
    action = "user.password_changed" if actor.user == user else "user.password_reset"
    audit.record(action, actor=actor, subject=_subject(user))
    if actor.user == user:
        note_setters(user, hands(actor))  # the token in use may be known to others
    else:
        _credential_set(actor, user, "password", f"set a new password for {user.username}")


def _credential_set(actor: Actor, user: User, credential: str, deed: str) -> None:
    note_setters(user, hands(actor))
    announce("person.credentials_changed", deed, actor=actor, user=user, credential=credential)


def _refuse_colleagues_address(email: str) -> None:
    """Refuse to give an admin's own login the email address of a colleague.

    The colleague's first single sign-on would otherwise open the admin's login instead of their
    own.
    """
    if email and User.objects.filter(email__iexact=email).exists():
        raise Conflict(
            "email_taken",
            f"{email} is another person's address, so it cannot be yours.",
        )


def _check_password(user: User, password: str | None) -> None:
    try:
        if password is not None:
            validate_password(password, user)
    except ValidationError as error:
        raise invalid_fields({"password": error.messages}) from error
    user.set_password(password)


def _save(user: User) -> None:
    try:
        user.clean_fields()
    except ValidationError as error:
        raise invalid(error) from error
    user.save()


def _locked(user: User) -> User:
    return User.objects.select_for_update(no_key=True).get(pk=user.pk)


def _standing(user: User) -> dict[str, Any]:
    return {"role": user.role, "active": user.is_active}


def _standing_words(standing: dict[str, Any]) -> str:
    return (
        f"{'active' if standing['active'] else 'deactivated'} with {_role_words(standing['role'])}"
    )


def _role_words(role: str) -> str:
    return f"the {role} role" if role else "no role"


def _subject(user: User) -> str:
    return f"user:{user.username}"
