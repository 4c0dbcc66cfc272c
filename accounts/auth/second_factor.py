"""Codes from an authenticator app, and recovery codes. Each works once."""

import base64
import hashlib
import secrets

from cryptography.hazmat.primitives.hashes import SHA1
from cryptography.hazmat.primitives.twofactor.totp import TOTP
from django.conf import settings
from django.db import transaction
from django.db.models import F, QuerySet
from django.utils import timezone
from django.utils.crypto import constant_time_compare

from accounts import audit
from accounts.access import Actor
from accounts.auth import login_limits
from accounts.errors import BadInput, Conflict
from accounts.models import SecondFactor, User
from accounts.secrets.encryption import decrypt, encrypt
from accounts.security_events import announce

STEP_SECONDS = 30
RECOVERY_CODES = 10


@transaction.atomic
def begin_setup(*, actor: Actor) -> None:
    """Always with a new secret, so that one glimpsed earlier is never the one confirmed."""
    user = actor.in_person()
    factor, _ = SecondFactor.objects.select_for_update().get_or_create(user=user)
    if factor.confirmed:
        raise Conflict("second_factor_on", "Two-factor sign-in is already on.")
    factor.sealed = encrypt(base64.b32encode(secrets.token_bytes(20)).decode())
    factor.save()


def pending_secret(*, actor: Actor) -> tuple[str, str]:
    """The secret to type into an app, and the same as an otpauth address."""
    user = actor.in_person()
    factor = _pending(SecondFactor.objects.filter(user=user))
    return decrypt(factor.sealed), _totp(factor).get_provisioning_uri(user.username, "primerecon")


@transaction.atomic
def confirm_setup(*, actor: Actor, code: str) -> list[str]:
    """Returns the recovery codes. Every session of this person ends."""
    user = actor.in_person()
    factor = _pending(SecondFactor.objects.select_for_update().filter(user=user))
    if not _spend_app_code(factor, _tidy(code)):
        raise BadInput(
            "wrong_code",
            "That code is wrong. Check the clock of the device that made it.",
        )
    factor.confirmed = True
    end_sessions(user)
    audit.record("user.second_factor_added", actor=actor, subject=f"user:{user.username}")
    return _new_recovery_codes(factor)


@transaction.atomic
def renew_recovery_codes(*, actor: Actor) -> list[str]:
    user = actor.in_person()
    factor = SecondFactor.objects.select_for_update().filter(user=user, confirmed=True).first()
    if factor is None:
        raise Conflict("no_second_factor", "Two-factor sign-in is off.")
    audit.record("user.recovery_codes_renewed", actor=actor, subject=f"user:{user.username}")
    return _new_recovery_codes(factor)


@transaction.atomic
def turn_off(*, actor: Actor) -> None:
    user = actor.in_person()
    if settings.REQUIRE_TOTP:
        raise Conflict("second_factor_required", "Two-factor sign-in is required here.")
    if SecondFactor.objects.filter(user=user, confirmed=True).delete()[0]:
        audit.record("user.second_factor_removed", actor=actor, subject=f"user:{user.username}")
        deed = "turned off their own second factor"
        announce(
            "person.credentials_changed",
            deed,
            actor=actor,
            user=user,
            credential="second_factor",
        )


def check_code(*, user: User, code: str) -> None:
    """Uses the code up, or refuses it.

    A wrong one is counted and audited, so let the refusal roll nothing back.
    """
    limit, subject = login_limits.for_codes(user), f"user:{user.username}"
    limit.take()
    with transaction.atomic():
        factor = SecondFactor.objects.select_for_update().filter(user=user, confirmed=True).first()
        if factor and (
            _spend_app_code(factor, _tidy(code)) or _spend_recovery_code(factor, _tidy(code))
        ):
            factor.save()
            # not cleared: its owner's good codes must not buy an intruder more guesses
            limit.give_back()
            return
        audit.record("user.code_refused", actor=Actor(user), subject=subject)
    raise BadInput("wrong_code", "That code is wrong, or was already used. Wait for the next one.")


def end_sessions(user: User) -> None:
    User.objects.filter(pk=user.pk).update(session_epoch=F("session_epoch") + 1)
    user.refresh_from_db(fields=["session_epoch"])


def _pending(factors: QuerySet[SecondFactor]) -> SecondFactor:
    factor = factors.filter(confirmed=False).first()
    if factor is None:
        raise Conflict("no_setup", "No two-factor setup is under way.")
    return factor


def _spend_app_code(factor: SecondFactor, code: str) -> bool:
    """The steps on either side count too, for slow typing and clocks that differ."""
    totp, now = _totp(factor), int(timezone.now().timestamp()) // STEP_SECONDS
    for step in (now + 1, now, now - 1):
        if step > factor.last_step and constant_time_compare(
            totp.generate(step * STEP_SECONDS),
            code,
        ):
            factor.last_step = step
            return True
    return False


def _spend_recovery_code(factor: SecondFactor, code: str) -> bool:
    if _digest(code) not in factor.recovery_digests:
        return False
    factor.recovery_digests.remove(_digest(code))
    user, after = factor.user, {"left": len(factor.recovery_digests)}
    audit.record(
        "user.recovery_code_used",
        actor=Actor(user),
        subject=f"user:{user.username}",
        after=after,
    )
    return True


def _new_recovery_codes(factor: SecondFactor) -> list[str]:
    """Only digests are kept. A code has 80 random bits, so a slow hash would add nothing."""
    codes = [
        base64.b32encode(secrets.token_bytes(10)).decode().lower() for _ in range(RECOVERY_CODES)
    ]
    factor.recovery_digests = [_digest(code) for code in codes]
    factor.save()
    return ["-".join(code[start : start + 4] for start in range(0, len(code), 4)) for code in codes]


def _totp(factor: SecondFactor) -> TOTP:
    return TOTP(base64.b32decode(decrypt(factor.sealed)), 6, SHA1(), STEP_SECONDS)


def _tidy(code: str) -> str:
    return "".join(code.replace("-", " ").lower().split())


def _digest(code: str) -> str:
    return hashlib.sha256(code.encode()).hexdigest()
