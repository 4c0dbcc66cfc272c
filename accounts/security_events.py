"""Announcing changes to people.

This app may not import the events app, which listens to the signal instead.
"""

from typing import Any

from django.dispatch import Signal

from accounts.access import Actor
from accounts.models import User

person_changed = Signal()


def announce(type: str, deed: str, *, actor: Actor, user: User, **data: Any) -> None:
    """Call within the change's transaction.

    `deed` follows the actor's name in a sentence: "added bob".
    """
    person_changed.send(
        sender=User,
        type=type,
        summary=f"{who(actor)} {deed}.",
        subject=f"user:{user.username}",
        data={"name": user.username, "by": actor.name, **data},
    )


def who(actor: Actor) -> str:
    return actor.name or "Someone on the host's command line"
