"""Deciding who someone is, by password or by single sign-on, and recording how it went."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from django.contrib.auth import authenticate
from django.db import transaction

from accounts import audit
from accounts.access import SERVICE, Actor
from accounts.auth import login_limits
from accounts.auth.login_limits import TooManyTries
from accounts.auth.second_factor import check_code
from accounts.errors import BadInput, Forbidden
from accounts.models import AuditEntry, User
from accounts.second_person import note_setters


def check_password(*, name: str, password: str, address: str) -> User:
    """The answer is the same for an unknown name, a deactivated person and a wrong password."""
    by_address, by_name = login_limits.for_address(address), login_limits.for_name(name)
    try:
        by_address.take()
        by_name.take()
    except TooManyTries as refusal:
        if refusal.first:
            _record_failure("user.sign_in_blocked", name, {"address": address})
        raise
    user = authenticate(username=name, password=password)
    if not isinstance(user, User):
        _record_failure("user.sign_in_failed", name, {"method": "password", "address": address})
        raise BadInput("wrong_password", "That username and password do not match.")
    by_address.give_back()
    by_name.clear()
    return user


def confirm_identity(*, actor: Actor, password: str, code: str = "") -> None:
    """For what a token or a session alone must not do.

    Asks for whichever of the two the person has.
    """
    user = actor.user
    if user is None:
        return
    if not (user.has_usable_password() or user.has_second_factor):
        raise Forbidden(
            "cannot_confirm",
            "This needs your own password or code, and you have neither.",
        )
    if user.has_usable_password():
        limit = login_limits.for_name(user.username)
        limit.take()
        if not user.check_password(password):
            with transaction.atomic():
                audit.record("user.password_refused", actor=actor, subject=f"user:{user.username}")
            raise BadInput("wrong_password", "That is not your password.")
        limit.give_back()
    if user.has_second_factor:
        check_code(user=user, code=code)


@transaction.atomic
def find_by_claims(claims: Mapping[str, Any]) -> User:
    """The first sign-on goes by verified email.

    Later ones go by subject, which outlasts a reassigned mailbox.
    """
    subject = f"{claims['iss']} {claims['sub']}"
    if known := User.objects.filter(sign_on_subject=subject).first():
        if not known.is_active:
            raise Forbidden("deactivated", f"{known.username} is deactivated.")
        return known
    email = claims.get("email")
    # Outside ASCII, different addresses can be equal once case is ignored.
    if not (
        isinstance(email, str)
        and email
        and email.isascii()
        and claims.get("email_verified") is True
    ):
        raise Forbidden("unverified_email", "The provider vouches for no email address.")
    people = list(
        User.objects.select_for_update(no_key=True).filter(email__iexact=email, is_active=True),
    )
    if len(people) != 1 or people[0].sign_on_subject:
        raise Forbidden(
            "unknown_email",
            f"{email} is not the address of exactly one person who is yet to be linked.",
        )
    user = people[0]
    user.sign_on_subject = subject
    user.save(update_fields=["sign_on_subject"])
    note_setters(user, _logins_once_opened_by(subject))
    after = {"email": email, "subject": subject}
    audit.record(
        "user.sign_on_linked",
        actor=Actor(user),
        subject=f"user:{user.username}",
        after=after,
    )
    return user


def _logins_once_opened_by(subject: str) -> list[int]:
    """The logins that this identity at the provider has opened.

    One identity is one person, even if an admin moves its link from one login to another.
    """
    links = AuditEntry.objects.filter(action="user.sign_on_linked", after__subject=subject)
    return list(
        User.objects.filter(username__in=links.values("actor")).values_list("pk", flat=True),
    )


def record_sign_on_failure(*, cause: str, address: str) -> None:
    with suppress(TooManyTries):  # anyone can cause one, and must not be able to fill the log
        login_limits.for_address(address).take()
        _record_failure(
            "user.sign_in_failed",
            "",
            {"method": "sso", "address": address, "cause": cause},
        )


@transaction.atomic
def record_sign_in(*, user: User, method: str, address: str) -> None:
    after = {"method": method, "second_factor": user.has_second_factor, "address": address}
    audit.record("user.signed_in", actor=Actor(user), subject=f"user:{user.username}", after=after)


@transaction.atomic
def record_sign_out(*, actor: Actor) -> None:
    audit.record("user.signed_out", actor=actor, subject=f"user:{actor.name}")


@transaction.atomic
def _record_failure(action: str, name: str, after: dict[str, str]) -> None:
    """A name that is nobody's is left out: it may be a password typed in the wrong field."""
    known = User.objects.filter(username=name).exists()
    audit.record(action, actor=SERVICE, subject=f"user:{name if known else ''}", after=after)
