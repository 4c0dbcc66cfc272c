"""Setting up webhooks and alert channels.

They carry data out of the service, so it takes an admin of all of it.
"""

import base64
import copy
import secrets
from collections.abc import Sequence
from datetime import timedelta
from typing import Any, TypedDict, Unpack

from django.conf import settings
from django.core.exceptions import ValidationError
from django.core.validators import validate_email
from django.db import transaction
from django.db.models import Exists, OuterRef, Q, QuerySet
from django.utils import timezone

from accounts import audit
from accounts.access import Actor
from accounts.errors import BadInput, Conflict
from accounts.models import Account, Role
from settlement.events.addresses import check_url, system_resolver
from settlement.events.catalogue import FAMILIES, TOPICS, TYPES
from settlement.events.feed import last_position
from settlement.events.models import Destination, Event
from settlement.events.routes import within_scope
from settlement.events.silence_alerts import announce_change, announce_removal
from settlement.events.transports import NO_MAIL_SERVER

Kind = Destination.Kind
MAX_RECIPIENTS = 20
LONGEST_OVERLAP_HOURS = 7 * 24
_AUDITED = ("kind", "name", "wanted", "recipients", "origin", "allow_internal", "active")


class Settings(TypedDict, total=False):
    name: str
    account: Account | None  # none: every account
    wanted: Sequence[str]  # a webhook's types, or a channel's topics; none: all
    url: str
    allow_internal: bool
    recipients: Sequence[str]
    active: bool


def webhooks(*, actor: Actor) -> QuerySet[Destination]:
    actor.require(Role.ADMIN)
    return Destination.objects.filter(kind=Kind.WEBHOOK).select_related("account").order_by("id")


def channels(*, actor: Actor) -> QuerySet[Destination]:
    actor.require(Role.ADMIN)
    return Destination.objects.exclude(kind=Kind.WEBHOOK).select_related("account").order_by("id")


def problem(destination: Destination) -> str:
    """Why messages are not arriving, as far as is known."""
    return (
        NO_MAIL_SERVER
        if destination.kind == Kind.EMAIL and not settings.MAIL_CONFIGURED
        else destination.last_error
    )


def add_webhook(*, actor: Actor, **given: Unpack[Settings]) -> tuple[Destination, str]:
    """Also returns the signing secret, which nothing shows again."""
    actor.require(Role.ADMIN)
    webhook, secret = Destination(kind=Kind.WEBHOOK), _new_secret()
    webhook.seal(secret=secret)
    return _add(actor, webhook, given), secret


def add_channel(*, actor: Actor, kind: str, **given: Unpack[Settings]) -> Destination:
    actor.require(Role.ADMIN)
    if kind not in (Kind.EMAIL, Kind.SLACK):
        raise BadInput("invalid_kind", "A channel's kind is email or slack.")
    channel = Destination(kind=kind)
    channel.seal()
    return _add(actor, channel, given)


def change_destination(
    *,
    actor: Actor,
    destination: Destination,
    **given: Unpack[Settings],
) -> Destination:
    actor.require(Role.ADMIN)
    # before the lock, since a name can be slow to resolve
    origin = _checked_origin(destination, given)
    with transaction.atomic():
        destination = locked(actor, destination)
        before = copy.copy(destination)
        _apply(destination, given, origin)
        destination.save()
        # what is queued for other accounts is no longer its to see
        if "account" in given and destination.account:
            its_own = Event.objects.filter(
                within_scope(destination) | Q(subject=str(destination)),
                pk=OuterRef("event"),
            )
            destination.deliveries.filter(~Exists(its_own), event__isnull=False).delete()
        after = _facts(destination) | {"url_changed": "url" in given}
        audit_step(actor, destination, "changed", _facts(before), after)
        announce_change(actor, before, destination)
    return destination


@transaction.atomic
def remove_destination(*, actor: Actor, destination: Destination) -> None:
    """Its log and whatever it is still owed go with it."""
    destination = locked(actor, destination)
    audit_step(actor, destination, "removed", _facts(destination), None)
    announce_removal(actor, destination)
    destination.delete()


@transaction.atomic
def rotate_secret(
    *,
    actor: Actor,
    webhook: Destination,
    overlap_hours: int = 24,
) -> tuple[Destination, str]:
    """For the overlap, messages are signed with the old secret as well as the new."""
    webhook, secret = locked(actor, webhook), _new_secret()
    if webhook.kind != Kind.WEBHOOK:
        raise BadInput("invalid_kind", "Only a webhook has a signing secret.")
    if not 0 <= overlap_hours <= LONGEST_OVERLAP_HOURS:
        raise BadInput("invalid_overlap", f"The overlap is 0 to {LONGEST_OVERLAP_HOURS} hours.")
    webhook.seal(secret=secret, old_secret=webhook.unseal()["secret"] if overlap_hours else "")
    webhook.old_secret_until = (
        timezone.now() + timedelta(hours=overlap_hours) if overlap_hours else None
    )
    webhook.save()
    audit_step(
        actor,
        webhook,
        "secret_rotated",
        None,
        {"old_secret_until": webhook.old_secret_until},
    )
    return webhook, secret


def locked(actor: Actor, destination: Destination) -> Destination:
    """Whatever writes a destination or its deliveries holds its row first."""
    actor.require(Role.ADMIN)
    current = Destination.objects.select_for_update(no_key=True).filter(pk=destination.pk).first()
    if current is None:
        raise Conflict("destination_removed", f"{destination.name} has been removed.")
    return current


def _add(actor: Actor, destination: Destination, given: Settings) -> Destination:
    _apply(destination, given, _checked_origin(destination, given))
    with transaction.atomic():
        destination.routed_to = last_position()
        destination.save()
        audit_step(actor, destination, "added", None, _facts(destination))
    return destination


def _checked_origin(destination: Destination, given: Settings) -> str:
    if destination.kind == Kind.EMAIL:
        if given.get("url") or given.get("allow_internal"):
            raise BadInput("invalid_url", "An email channel has recipients, and no URL.")
        return ""
    allow_internal = given.get("allow_internal", destination.allow_internal)
    if destination.pk and "url" not in given and allow_internal == destination.allow_internal:
        return destination.origin
    url = given["url"] if "url" in given else destination.unseal().get("url", "")
    return check_url(url, allow_internal=allow_internal, resolve=system_resolver).origin


def _apply(destination: Destination, given: Settings, origin: str) -> None:
    destination.name = given.get("name", destination.name).strip()
    destination.account = given.get("account", destination.account)
    destination.wanted = list(dict.fromkeys(given.get("wanted", destination.wanted)))
    destination.recipients = list(dict.fromkeys(given.get("recipients", destination.recipients)))
    destination.allow_internal = given.get("allow_internal", destination.allow_internal)
    destination.active = given.get("active", destination.active)
    if url := given.get("url"):
        destination.seal(url=url)
        destination.origin = origin
    if not (0 < len(destination.name) <= 100 and destination.name.isprintable()):
        raise BadInput("invalid_name", "A name is one line of 1 to 100 characters.")
    _check_wanted(destination)
    _check_recipients(destination)


def _check_wanted(destination: Destination) -> None:
    if destination.kind == Kind.WEBHOOK:
        word, known = "type", [*FAMILIES, *TYPES]
    else:
        word, known = "topic", list(TOPICS)
    for name in destination.wanted:
        if name not in known:
            raise BadInput(
                f"unknown_{word}",
                f"There is no {word} {name!r}. Known: {', '.join(known)}.",
            )


def _check_recipients(destination: Destination) -> None:
    if destination.kind != Kind.EMAIL and destination.recipients:
        raise BadInput("invalid_recipients", "Only an email channel has recipients.")
    if destination.kind == Kind.EMAIL and not 0 < len(destination.recipients) <= MAX_RECIPIENTS:
        raise BadInput(
            "invalid_recipients",
            f"An email channel has 1 to {MAX_RECIPIENTS} recipients.",
        )
    for recipient in destination.recipients:
        if not _is_email(recipient):
            raise BadInput("invalid_recipients", f"{recipient!r} is not an email address.")


def _is_email(text: str) -> bool:
    try:
        validate_email(text)
    except ValidationError:
        return False
    return text.isprintable()


def _new_secret() -> str:
    return f"whsec_{base64.b64encode(secrets.token_bytes(32)).decode()}"


def _facts(destination: Destination) -> dict[str, Any]:
    account = destination.account.slug if destination.account else None
    return {"account": account, **{name: getattr(destination, name) for name in _AUDITED}}


def audit_step(
    actor: Actor,
    destination: Destination,
    step: str,
    before: dict[str, Any] | None,
    after: dict[str, Any] | None,
) -> None:
    action, subject = f"{destination.family}.{step}", str(destination)
    audit.record(
        action,
        actor=actor,
        account=destination.account,
        subject=subject,
        before=before,
        after=after,
    )
