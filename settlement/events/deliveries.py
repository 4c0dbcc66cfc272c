"""The delivery log: reading it, adding to it by hand, and keeping it small."""

from datetime import timedelta

from django.db import transaction
from django.db.models import QuerySet
from django.utils import timezone

from accounts.access import Actor
from accounts.errors import Conflict
from accounts.models import Role
from settlement.events.destinations import audit_step, locked
from settlement.events.models import Delivery, Destination
from settlement.jobs.queue import wake

KEPT_FOR = timedelta(days=30)
MAX_KEPT = 10_000  # finished deliveries, for each destination
ROWS_PER_DELETE = 5000


def delivery_log(*, actor: Actor) -> QuerySet[Delivery]:
    actor.require(Role.ADMIN)
    log = Delivery.objects.filter(destination__is_former=False)
    return log.select_related("event__account").prefetch_related("attempts").order_by("-id")


@transaction.atomic
def send_test(*, actor: Actor, destination: Destination) -> Delivery:
    destination = _open_for_sending(actor, destination)
    delivery = Delivery.objects.create(destination=destination)
    _note(actor, destination, "tested", delivery=delivery.pk)
    return delivery


@transaction.atomic
def resend(*, actor: Actor, delivery: Delivery) -> Delivery:
    """Send it now, under the same id, with a fresh round of retries."""
    destination = _open_for_sending(actor, delivery.destination)
    if not _queue_again(destination.deliveries.filter(pk=delivery.pk)):
        raise Conflict(
            "delivery_pruned",
            "This delivery has left the log. Its event is still in the feed.",
        )
    _note(actor, destination, "resent", delivery=delivery.pk)
    delivery.refresh_from_db()
    return delivery


@transaction.atomic
def resend_failed(*, actor: Actor, destination: Destination) -> int:
    destination = _open_for_sending(actor, destination)
    count = _queue_again(
        destination.deliveries.filter(state=Delivery.State.FAILED, event__isnull=False),
    )
    _note(actor, destination, "resent", count=count)
    return count


def prune() -> None:
    """What is still owed is never pruned, and neither are events."""
    former = Destination.with_former.filter(is_former=True)
    former.exclude(deliveries__state=Delivery.State.PENDING).delete()
    for pk in Destination.objects.values_list("pk", flat=True):
        finished = Delivery.objects.filter(destination=pk, finished_at__isnull=False)
        old = finished.filter(finished_at__lt=timezone.now() - KEPT_FOR).values_list(
            "pk",
            flat=True,
        )
        surplus = finished.order_by("-finished_at", "-id").values_list("pk", flat=True)[MAX_KEPT:]
        doomed = sorted({*old, *surplus})
        for start in range(0, len(doomed), ROWS_PER_DELETE):
            with transaction.atomic():
                # so that no resend slips in
                if Destination.objects.select_for_update(no_key=True).filter(pk=pk):
                    finished.filter(pk__in=doomed[start : start + ROWS_PER_DELETE]).delete()


def _open_for_sending(actor: Actor, destination: Destination) -> Destination:
    destination = locked(actor, destination)
    if not destination.active:
        raise Conflict(
            "destination_inactive",
            f"{destination.name} is switched off. Make it active first.",
        )
    return destination


def _queue_again(deliveries: QuerySet[Delivery]) -> int:
    return deliveries.update(
        state=Delivery.State.PENDING,
        due_at=timezone.now(),
        failures=0,
        finished_at=None,
    )


def _note(actor: Actor, destination: Destination, step: str, **facts: int) -> None:
    audit_step(actor, destination, step, None, facts)
    wake(None, "events.send")
