"""The events in the order in which they became visible.

An id is taken at the insert, so a slow transaction commits a low id after higher ones have been
read. A position is given only to a committed row, by one sequencer at a time, so nothing ever
appears behind a reader.
"""

from django.db import transaction
from django.db.models import Max, Q, QuerySet

from accounts.access import Actor
from accounts.locks import Lock, lock
from accounts.models import Role
from settlement.db import execute
from settlement.events.models import Event

MAX_ROWS_NUMBERED = 5000


def events_for(actor: Actor) -> QuerySet[Event]:
    """The numbered events that the caller may read. Call this outside a transaction.

    It first numbers the events that have committed, so that a caller reads its own writes.
    """
    number_events()
    visible = Q() if actor.may(Role.ADMIN) else Q(account__in=actor.accounts())
    numbered = Event.objects.filter(visible, position__isnull=False)
    return numbered.select_related("account").order_by("position")


def last_position() -> int:
    return Event.objects.filter(position__isnull=False).aggregate(last=Max("position"))["last"] or 0


def number_events() -> None:
    if not Event.objects.filter(position=None).exists():
        return
    with transaction.atomic(durable=True):
        lock(None, Lock.EVENT_POSITIONS)
        execute(
            """UPDATE events_event event SET position = %(last)s + place FROM (
                SELECT id, row_number() OVER (ORDER BY id) AS place FROM events_event
                WHERE position IS NULL ORDER BY id LIMIT %(most)s
            ) waiting WHERE event.id = waiting.id""",
            {"last": last_position(), "most": MAX_ROWS_NUMBERED},
        )
