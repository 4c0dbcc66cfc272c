import json
import uuid
from typing import ClassVar

from django.contrib.postgres.fields import ArrayField
from django.core.serializers.json import DjangoJSONEncoder
from django.db import models
from django.db.models import Q
from django.utils import timezone

from accounts.models import Account
from accounts.secrets.encryption import decrypt, encrypt


class Event(models.Model):
    # None for an event of the whole service. Unchecked, because the check would wait for whoever
    # holds the row.
    account = models.ForeignKey(
        Account,
        models.PROTECT,
        null=True,
        related_name="events",
        db_constraint=False,
    )
    type = models.CharField()
    subject = models.CharField(db_index=True)
    summary = models.TextField()
    data = models.JSONField(encoder=DjangoJSONEncoder)
    at = models.DateTimeField(default=timezone.now)
    once = models.CharField(null=True)
    position = models.BigIntegerField(null=True)  # in the feed; given after the commit

    class Meta:
        constraints = [
            models.UniqueConstraint(
                fields=["account", "type", "once"],
                name="one_event_per_occasion",
            ),
            models.UniqueConstraint(
                fields=["type", "once"],
                condition=Q(account=None),
                name="one_service_event_per_occasion",
            ),
            models.UniqueConstraint(
                fields=["position"],
                condition=Q(position__isnull=False),
                name="one_event_per_position",
            ),
        ]
        indexes = [
            models.Index(fields=["id"], condition=Q(position=None), name="events_unnumbered"),
        ]

    @property
    def account_slug(self) -> str:
        """Empty for an event of the whole service, because programs expect a string."""
        return self.account.slug if self.account else ""


class CurrentDestinations(models.Manager["Destination"]):
    def get_queryset(self) -> models.QuerySet["Destination"]:
        return super().get_queryset().filter(is_former=False)


class Destination(models.Model):
    """A webhook endpoint, which gets events, or a channel, which gets alerts."""

    class Kind(models.TextChoices):
        WEBHOOK = "webhook"
        SLACK = "slack"
        EMAIL = "email"

    kind = models.CharField(choices=Kind)
    name = models.CharField(max_length=100)
    # none: every account
    account = models.ForeignKey(Account, models.PROTECT, null=True, related_name="+")
    # a webhook's types, or a channel's topics; none: all
    wanted = ArrayField(models.CharField(), default=list)
    recipients = ArrayField(models.CharField(), default=list)
    origin = models.CharField(blank=True)  # as much of the URL as may be shown
    sealed = models.TextField()  # the URL and the signing secrets, encrypted
    old_secret_until = models.DateTimeField(null=True)
    allow_internal = models.BooleanField(default=False)
    active = models.BooleanField(default=True)
    routed_to = models.BigIntegerField(default=0)  # the last position considered for it
    last_error = models.TextField(blank=True)  # of its latest attempt
    created_at = models.DateTimeField(default=timezone.now)
    # a copy of old settings: see silencing.py
    is_former = models.BooleanField(default=False, db_default=False)

    with_former: ClassVar[models.Manager["Destination"]] = models.Manager()
    objects: ClassVar[CurrentDestinations] = CurrentDestinations()

    def __str__(self) -> str:
        return f"{self.family}:{self.pk}"

    @property
    def family(self) -> str:
        return "webhook" if self.kind == self.Kind.WEBHOOK else "alert"

    def unseal(self) -> dict[str, str]:
        return dict(json.loads(decrypt(self.sealed))) if self.sealed else {}

    def seal(self, **secrets: str) -> None:
        self.sealed = encrypt(json.dumps(self.unseal() | secrets))


class Delivery(models.Model):
    """One event owed to one destination."""

    class State(models.TextChoices):
        PENDING = "pending"
        DELIVERED = "delivered"
        FAILED = "failed"

    destination = models.ForeignKey(
        Destination,
        models.CASCADE,
        related_name="deliveries",
        db_index=False,
    )
    # none: a test
    event = models.ForeignKey(Event, models.PROTECT, null=True, related_name="+", db_index=False)
    key = models.UUIDField(default=uuid.uuid4)
    state = models.CharField(choices=State, default=State.PENDING)
    due_at = models.DateTimeField(null=True, default=timezone.now)
    failures = models.IntegerField(default=0)  # since it was last queued
    created_at = models.DateTimeField(default=timezone.now)
    finished_at = models.DateTimeField(null=True)

    class Meta:
        constraints = [
            models.UniqueConstraint(fields=["destination", "event"], name="one_delivery_per_event"),
            models.CheckConstraint(
                condition=Q(state="pending", due_at__isnull=False)
                | (~Q(state="pending") & Q(due_at=None)),
                name="due_while_pending",
            ),
        ]
        indexes = [
            models.Index(
                fields=["destination", "due_at", "id"],
                condition=Q(state="pending"),
                name="deliveries_owed",
            ),
        ]

    @property
    def message_id(self) -> str:
        return f"msg_{self.key.hex}"


class Attempt(models.Model):
    delivery = models.ForeignKey(Delivery, models.CASCADE, related_name="attempts")
    at = models.DateTimeField(db_index=True)
    status = models.IntegerField(null=True)  # HTTP's
    error = models.TextField(blank=True)
    in_digest = models.BooleanField(default=False)

    class Meta:
        ordering = ["id"]
