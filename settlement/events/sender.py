"""Sending the deliveries that are due.

Each destination gets one message at a time, and all destinations are served side by side.
"""

import logging
import time
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from datetime import datetime, timedelta

from django.core.exceptions import ImproperlyConfigured
from django.db import transaction
from django.db.models import Exists, Max, OuterRef, QuerySet
from django.utils import timezone

from settlement.events.background import in_background
from settlement.events.catalogue import TOPIC_OF, TOPICS
from settlement.events.messages import prepare
from settlement.events.models import Attempt, Delivery, Destination
from settlement.events.transports import Result
from settlement.events.urgency import URGENT_TOPICS, URGENT_TYPES

logger = logging.getLogger(__name__)

RETRY_SECONDS = (5, 30, 120, 600, 1800, 3600, 2 * 3600, 4 * 3600, 8 * 3600, 8 * 3600)
CLAIM = timedelta(minutes=1)  # longer than any send; after it, what a dead worker held is due again
RUN_SECONDS = 600
ALERTS_PER_WINDOW = 5
ALERT_WINDOW = timedelta(minutes=15)
DIGEST_EVERY = timedelta(minutes=5)
MAX_IN_DIGEST = 5000
MAX_URGENT_SINGLY = 5  # more alerts of one urgent topic than this, due together, share a message


@dataclass(frozen=True)
class OutgoingMessage:
    """The deliveries that one message settles."""

    destination: Destination
    deliveries: list[Delivery]
    at: datetime
    is_digest: bool = False


def destinations_owed() -> QuerySet[Destination]:
    due = _due(timezone.now()).filter(destination=OuterRef("pk"))
    return Destination.with_former.filter(Exists(due), active=True)


def send_due() -> None:
    """Send what is due, each message on a thread of its own.

    Only the calling thread uses the database, and it holds no transaction while a message is on its
    way.
    """
    sending: dict[Future[Result], OutgoingMessage] = {}
    stop = time.monotonic() + RUN_SECONDS
    while True:
        busy = [outgoing.destination.pk for outgoing in sending.values()]
        owed = destinations_owed().exclude(pk__in=busy) if time.monotonic() < stop else ()
        for destination in owed:
            if outgoing := _claim(destination.pk, timezone.now()):
                sending[_start(outgoing)] = outgoing
        if not sending:
            return
        for finished in wait(sending, timeout=0.5, return_when=FIRST_COMPLETED).done:
            _record(sending.pop(finished), _result(finished))


def _due(now: datetime) -> QuerySet[Delivery]:
    return Delivery.objects.filter(state=Delivery.State.PENDING, due_at__lte=now)


@transaction.atomic(durable=True)
def _claim(pk: int, now: datetime) -> OutgoingMessage | None:
    destination = (
        Destination.with_former.select_for_update(skip_locked=True, no_key=True)
        .filter(pk=pk, active=True)
        .first()
    )
    if destination is None:
        return None
    due = (
        _due(now)
        .filter(destination=destination)
        .select_related("event__account")
        .order_by("due_at", "id")
    )
    if destination.kind == Destination.Kind.WEBHOOK:
        outgoing = OutgoingMessage(destination, list(due[:1]), now)
    else:
        outgoing = _next_alert(destination, due, now)
    claimed = Delivery.objects.filter(pk__in=[one.pk for one in outgoing.deliveries])
    claimed.update(due_at=now + CLAIM)
    return outgoing if outgoing.deliveries else None


def _next_alert(channel: Destination, due: QuerySet[Delivery], now: datetime) -> OutgoingMessage:
    if test := due.filter(event=None).first():
        return OutgoingMessage(channel, [test], now)
    if urgent := _most_urgent(due):
        return OutgoingMessage(channel, urgent, now)
    return _next_routine(channel, due.exclude(event__type__in=URGENT_TYPES), now)


def _most_urgent(due: QuerySet[Delivery]) -> list[Delivery]:
    """A message holds one topic, so that a flood of breaks can neither delay nor bury a halt."""
    topics = {
        TOPIC_OF.get(type)
        for type in due.order_by().values_list("event__type", flat=True).distinct()
    }
    for topic in URGENT_TOPICS:
        if topic in topics:
            alike = list(due.filter(event__type__in=TOPICS[topic])[:MAX_IN_DIGEST])
            return alike if len(alike) > MAX_URGENT_SINGLY else alike[:1]
    return []


def _next_routine(channel: Destination, due: QuerySet[Delivery], now: datetime) -> OutgoingMessage:
    """Failed attempts count towards the rate, since one that timed out may have arrived."""
    attempts = Attempt.objects.filter(delivery__destination=channel, at__gt=now - ALERT_WINDOW)
    lately = attempts.exclude(delivery__event__type__in=URGENT_TYPES)
    if lately.filter(in_digest=False, delivery__event__isnull=False).count() < ALERTS_PER_WINDOW:
        return OutgoingMessage(channel, list(due[:1]), now)
    last_digest = lately.filter(in_digest=True).aggregate(at=Max("at"))["at"]
    if last_digest and now < last_digest + DIGEST_EVERY:
        due.update(due_at=last_digest + DIGEST_EVERY)
        return OutgoingMessage(channel, [], now)
    return OutgoingMessage(channel, list(due[:MAX_IN_DIGEST]), now, is_digest=True)


def _start(outgoing: OutgoingMessage) -> Future[Result]:
    try:
        return in_background(prepare(outgoing.destination, outgoing.deliveries, outgoing.at))
    except Exception as error:  # one unsendable message must not stop the others
        failed: Future[Result] = Future()
        failed.set_exception(error)
        return failed


def _result(finished: Future[Result]) -> Result:
    error = finished.exception()
    if error is None:
        return finished.result()
    if isinstance(error, ImproperlyConfigured):
        return Result(str(error))
    # its text may quote the URL
    return Result(f"The message could not be sent ({type(error).__name__}).")


@transaction.atomic(durable=True)
def _record(outgoing: OutgoingMessage, result: Result) -> None:
    destination = Destination.with_former.filter(pk=outgoing.destination.pk)
    if not destination.update(last_error=result.error):
        return  # removed meanwhile
    if result.error:
        logger.warning("Sending to %s failed: %s", outgoing.destination, result.error)
    rows = Delivery.objects.filter(pk__in=[one.pk for one in outgoing.deliveries])
    Attempt.objects.bulk_create(
        Attempt(
            delivery_id=pk,
            at=outgoing.at,
            status=result.status,
            error=result.error,
            in_digest=outgoing.is_digest,
        )
        for pk in rows.values_list("pk", flat=True)
    )
    now = timezone.now()
    if not result.error:
        rows.update(state=Delivery.State.DELIVERED, due_at=None, finished_at=now)
    else:
        _retry_or_give_up(rows, now)


def _retry_or_give_up(rows: QuerySet[Delivery], now: datetime) -> None:
    # a test has one try
    rows.filter(event=None).update(state=Delivery.State.FAILED, due_at=None, finished_at=now)
    rows = rows.filter(state=Delivery.State.PENDING)
    for failures in sorted(set(rows.values_list("failures", flat=True)), reverse=True):
        alike = rows.filter(failures=failures)
        if failures < len(RETRY_SECONDS):
            alike.update(
                failures=failures + 1,
                due_at=now + timedelta(seconds=RETRY_SECONDS[failures]),
            )
        else:
            alike.update(
                failures=failures + 1,
                state=Delivery.State.FAILED,
                due_at=None,
                finished_at=now,
            )
