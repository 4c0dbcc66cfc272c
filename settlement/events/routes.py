"""Which destinations are owed which events.

Each destination reads the feed from a position of its own.
"""

from datetime import timedelta

from django.db import transaction
from django.db.models import Q

from settlement.events.catalogue import TOPIC_OF, TOPICS
from settlement.events.feed import last_position
from settlement.events.models import Delivery, Destination, Event

EVENTS_PER_TURN = 2000
SERIOUS = ("high", "critical")


def route_events() -> None:
    last = last_position()
    behind = Destination.objects.filter(active=True, routed_to__lt=last)
    for pk in behind.values_list("pk", flat=True):
        with transaction.atomic():
            if (
                destination := behind.select_for_update(skip_locked=True, no_key=True)
                .filter(pk=pk)
                .first()
            ):
                _route(destination, last)


def _route(destination: Destination, last: int) -> None:
    """A run counts events, not positions, of which a restore skips millions."""
    ahead = Event.objects.filter(
        position__gt=destination.routed_to,
        position__lte=last,
        at__gte=destination.created_at,
    )
    ahead = ahead.exclude(subject=str(destination))  # silencing.py has told it of changes to itself
    if destination.account_id:
        ahead = ahead.filter(within_scope(destination))
    events = list(ahead.order_by("position")[:EVENTS_PER_TURN])
    owed = [
        Delivery(destination=destination, event=event)
        for event in events
        if _wants(destination, event)
    ]
    Delivery.objects.bulk_create(owed, ignore_conflicts=True)
    destination.routed_to = last if len(events) < EVENTS_PER_TURN else events[-1].position or last
    destination.save(update_fields=["routed_to"])


def within_scope(destination: Destination) -> Q:
    """The events that a destination for one account may get.

    People hear of the whole service too; programs do not.
    """
    own = Q(account=destination.account_id)
    if destination.kind == Destination.Kind.WEBHOOK or destination.account is None:
        return own
    about_no_other_account = ~Q(data__has_key="account") | Q(data__account=destination.account.slug)
    return own | (Q(account=None) & about_no_other_account)


def subscribes_to(webhook: Destination, type: str) -> bool:
    wanted = webhook.wanted
    return not wanted or type in wanted or f"{type.partition('.')[0]}.*" in wanted


def _wants(destination: Destination, event: Event) -> bool:
    if destination.kind == Destination.Kind.WEBHOOK:
        return subscribes_to(destination, event.type)
    topic, topics = TOPIC_OF.get(event.type), destination.wanted or list(TOPICS)
    if topic not in topics:
        return False
    # a quiet day is no failure, and a failed transfer has an alert of its own
    if topic == "failed_instruction":
        code = event.data.get("code")
        if _repeats_failed_batch(event, destination):
            return False
        return code != "no_trades" and not (
            code == "transfer_failed" and "failed_transfer" in topics
        )
    return topic != "serious_break" or _newly_serious(event, destination)


def _repeats_failed_batch(event: Event, destination: Destination) -> bool:
    """A cut-off asks for its batch again and again.

    The same failure as an hour or less before is not news.
    """
    if event.account_id is None or event.data.get("kind") != "create_batch":
        return False
    return Event.objects.filter(
        account_id=event.account_id,
        type=event.type,
        summary=event.summary,
        pk__lt=event.pk,
        at__gte=max(event.at - timedelta(hours=1), destination.created_at),
    ).exists()


def _newly_serious(event: Event, destination: Destination) -> bool:
    """A price near a threshold can raise one break to the same severity many times.

    Only the first is news.
    """
    severity = event.data.get("severity")
    if severity not in SERIOUS:
        return False
    if event.type != "break.escalated":
        return True
    earlier = Event.objects.filter(
        account=event.account,
        subject=event.subject,
        position__lt=event.position,
        at__gte=destination.created_at,
    )
    for type, data in earlier.order_by("-position").values_list("type", "data"):
        if type not in TOPIC_OF:
            continue
        if data.get("severity") in SERIOUS[SERIOUS.index(severity) :]:
            return False
        if type != "break.escalated":
            break
    return True
