"""Recording events.

Call within the transaction of the change, so that both commit or neither does.
"""

from typing import Any

from accounts.models import Account
from settlement.events.models import Event


def emit(
    account: Account | None,
    type: str,
    summary: str,
    *,
    subject: str,
    once: str | None = None,
    **data: Any,
) -> None:
    """`summary` is a sentence for people.

    Events of one type with the same `once` are recorded only once.

    With no account, the event concerns the whole service, and only its admins see the event in the
    feed.
    """
    event = Event(
        account=account,
        type=type,
        subject=subject,
        summary=summary,
        data=data,
        once=once,
    )
    Event.objects.bulk_create([event], ignore_conflicts=True)


def emit_person_change(
    *,
    type: str,
    summary: str,
    subject: str,
    data: dict[str, Any],
    **signal: Any,
) -> None:
    """Receives `accounts.security_events.person_changed`."""
    Event.objects.create(account=None, type=type, subject=subject, summary=summary, data=data)
