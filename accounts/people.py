"""Adding people, and changing what they may do."""

from django.contrib.auth.password_validation import validate_password
from django.core.exceptions import ValidationError
from django.db import IntegrityError, transaction

from accounts import audit
from accounts.access import Actor
from accounts.errors import BadInput, Conflict
from accounts.models import Role, User


@transaction.atomic
def add_user(*, actor: Actor, name: str, role: str, password: str | None = None, email: str = "") -> User:
    """With no password, the person can use tokens but cannot sign in."""
    actor.require(Role.ADMIN)
    user = User(username=name, role=role, email=email)
    _check_password(user, password)
    try:
        user.clean_fields()
        user.save()
    except ValidationError as error:
        raise invalid(error) from error
    except IntegrityError:
        raise Conflict("name_taken", f"Someone is already named {name}.") from None
    audit.record("user.added", actor=actor, subject=f"user:{name}", after={"role": role})
    return user


@transaction.atomic
def set_password(*, actor: Actor, user: User, password: str) -> None:
    if actor.user != user:
        actor.require(Role.ADMIN)
    _check_password(user, password)
    user.save(update_fields=["password"])
    audit.record("user.password_set", actor=actor, subject=f"user:{user.username}")


def find_user(name: str) -> User:
    user = User.objects.filter(username__iexact=name).first()
    if user is None:
        raise BadInput("unknown_user", f"Nobody is named {name}.")
    return user


def invalid(error: ValidationError) -> BadInput:
    fields = error.message_dict
    return BadInput(
        "invalid", " ".join(f"{name}: {' '.join(causes)}" for name, causes in fields.items()), fields=fields
    )


def _check_password(user: User, password: str | None) -> None:
    try:
        if password is not None:
            validate_password(password, user)
    except ValidationError as error:
        raise invalid(ValidationError({"password": error.messages})) from error
    user.set_password(password)
