"""Announcing that a webhook or a channel will hear less, so that no admin can silence one unseen.

The affected destination is told as well as the others. If the change cuts off its old address, the
notice is queued for a "former" destination: a hidden copy with the old settings, which exists only
until that one message is sent.
"""

import copy

from accounts.access import Actor
from accounts.security_events import who
from settlement.events.catalogue import TOPICS, TYPES
from settlement.events.models import Delivery, Destination, Event
from settlement.events.routes import subscribes_to


def announce_change(actor: Actor, before: Destination, after: Destination) -> None:
    """A change that takes nothing away, such as a new name or one more topic, is not announced."""
    cut_off = _lost_address(before, after)
    changes = cut_off + _lost_events(before, after)
    if not changes:
        return
    summary = f"{who(actor)} changed {_described(before)}: {'; '.join(changes)}."
    event = _record(actor, before, "destination.changed", summary, changes)
    if _is_told(before, event):
        listener = _former(before) if cut_off and before.active else after
        Delivery.objects.create(destination=listener, event=event)


def announce_removal(actor: Actor, destination: Destination) -> None:
    summary = f"{who(actor)} removed {_described(destination)}, which gets no more messages."
    event = _record(actor, destination, "destination.removed", summary, ["removed"])
    if destination.active and _is_told(destination, event):
        Delivery.objects.create(destination=_former(destination), event=event)


def _lost_address(before: Destination, after: Destination) -> list[str]:
    """Each reason why whoever listened before may now get nothing."""
    resealed = before.sealed != after.sealed
    redirected = resealed and before.unseal().get("url") != after.unseal().get("url")
    dropped = [recipient for recipient in before.recipients if recipient not in after.recipients]
    reasons = {
        "it is switched off": before.active and not after.active,
        f"it has a new URL, at {after.origin}": redirected,
        "it may no longer reach an internal address": before.allow_internal
        and not after.allow_internal,
        f"it no longer goes to {', '.join(dropped)}": bool(dropped),
    }
    return [reason for reason, applies in reasons.items() if applies]


def _lost_events(before: Destination, after: Destination) -> list[str]:
    changes = []
    if after.account and after.account != before.account:
        changes.append(f"it now covers only the account {after.account.slug}")
    if _heard(before) - _heard(after):
        changes.append(f"it now gets only {', '.join(after.wanted)}")
    return changes


def _heard(destination: Destination) -> set[str]:
    if destination.kind == Destination.Kind.WEBHOOK:
        return {type for type in TYPES if subscribes_to(destination, type)}
    return set(destination.wanted or TOPICS)


def _is_told(destination: Destination, event: Event) -> bool:
    """People are told whatever their topics.

    A program expects a removed webhook to stop, unless it asked by name.
    """
    if destination.kind != Destination.Kind.WEBHOOK:
        return True
    return bool(destination.wanted) and subscribes_to(destination, event.type)


def _record(
    actor: Actor,
    destination: Destination,
    type: str,
    summary: str,
    changes: list[str],
) -> Event:
    data = {"name": destination.name, "by": actor.name, "changes": changes}
    if destination.account:
        data["account"] = destination.account.slug
    return Event.objects.create(
        account=None,
        type=type,
        subject=str(destination),
        summary=summary,
        data=data,
    )


def _former(destination: Destination) -> Destination:
    former = copy.copy(destination)
    former.pk, former.is_former = None, True
    former.save(force_insert=True)
    return former


def _described(destination: Destination) -> str:
    noun = "webhook" if destination.kind == Destination.Kind.WEBHOOK else "alert channel"
    return f'the {noun} "{destination.name}"'
