"""A batch as it stands now.

Each state that it has had is kept as a revision, with Kraken's reply.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal
from functools import cached_property
from typing import Literal

from django.contrib.postgres.fields import ArrayField
from django.core.validators import MaxValueValidator, MinValueValidator
from django.db import models

from accounts.models import Account, append_only
from kraken_gateway.records import ASSET_KINDS
from settlement.batches.calendar import CALENDARS, Calendar
from settlement.batches.netting import still_owed
from settlement.batches.statuses import BatchStatus, LegStatus
from settlement.db import AmountField, bulk_key
from settlement.mirror.models import Evidence

_MINUTES = [MinValueValidator(1), MaxValueValidator(7 * 24 * 60)]
Step = Literal["confirm", "settle", "transfer"]


@dataclass(frozen=True)
class Deadline:
    step: Step
    minutes: int  # how long the step may take
    due_at: datetime
    warn_at: datetime


class BatchQuerySet(models.QuerySet["Batch"]):
    def open(self) -> "BatchQuerySet":
        """The batches that we follow at Kraken: not completed, withdrawn or only uploaded."""
        return self.filter(needs_read=True, withdrawn_at=None).exclude(status=BatchStatus.COMPLETED)

    def counted(self) -> "BatchQuerySet":
        """The batches that are not set aside. See mirror/set_aside.py."""
        return self.filter(set_aside=False)


class Batch(models.Model):
    account = models.ForeignKey(Account, models.PROTECT, related_name="batches")
    kraken_id = models.CharField()
    asset_kind = models.CharField()
    status = models.CharField()
    confirmed = models.BooleanField()
    created_at = models.DateTimeField()
    updated_at = models.DateTimeField(null=True)
    trade_count = models.IntegerField()  # as Kraken counts
    # the length of trade_ids; null until a reply has listed them
    named_count = models.IntegerField(null=True)
    trades_digest = models.CharField(blank=True)
    extra = models.JSONField(null=True)
    # our latest read from Kraken; null if it came from a file
    read_at = models.DateTimeField(null=True)
    read_number = models.BigIntegerField(db_default=0)  # of that read
    needs_read = models.BooleanField(default=False)
    # counts in no check; see mirror/set_aside.py
    set_aside = models.BooleanField(default=False, db_default=False)
    # why Kraken refused our latest read, if it did
    refusal = models.TextField(blank=True, db_default="")
    # reads in a row at which neither Get nor List had the batch
    missing_reads = models.IntegerField(db_default=0)
    missing_since = models.DateTimeField(null=True)  # the first of those reads
    withdrawn_at = models.DateTimeField(null=True)
    # Per step, the minutes of a deadline that was announced or had passed when the schedule
    # changed.
    kept_minutes = models.JSONField(null=True)

    objects = BatchQuerySet.as_manager()

    class Meta:
        constraints = [models.UniqueConstraint(fields=["account", "kraken_id"], name="one_batch")]
        indexes = [models.Index(fields=["account", "-created_at"], name="batch_by_time")]

    def __str__(self) -> str:
        return self.kraken_id

    @cached_property
    def schedule(self) -> "Schedule | None":
        """For a list of batches, prefetch `account__schedules`."""
        return next(
            (one for one in self.account.schedules.all() if one.asset_kind == self.asset_kind),
            None,
        )

    def deadline(self, step: Step, since: datetime | None = None) -> Deadline | None:
        """The one place where a deadline is worked out.

        It counts from `since`, or from the batch's creation.
        """
        if self.schedule is None:
            return None
        minutes = getattr(self.schedule, f"{step}_within_minutes")
        minutes = min(minutes, (self.kept_minutes or {}).get(step, minutes))
        allowed = timedelta(minutes=minutes)
        notice = timedelta(minutes=self.schedule.warn_before_minutes)
        # these usually take moments, so a warning at their start would be a false alarm
        if step != "settle":
            notice = min(notice, allowed / 2)
        due_at = (since or self.created_at) + allowed
        return Deadline(step, minutes, due_at, due_at - notice)

    @property
    def confirmation_deadline(self) -> Deadline | None:
        return None if self.confirmed or self.withdrawn_at else self.deadline("confirm")


class BatchRevision(models.Model):
    batch = models.ForeignKey(Batch, models.PROTECT, related_name="revisions")
    evidence = models.ForeignKey(Evidence, models.PROTECT, related_name="+")
    state = models.JSONField()  # the record, with a digest in place of its trade ids
    seen_at = models.DateTimeField()

    class Meta:
        triggers = [append_only()]


class BatchTrade(models.Model):
    batch = bulk_key(Batch, related_name="named_trades")
    account = bulk_key(Account, related_name="+")
    trade_id = models.CharField(db_collation="C")
    times = models.IntegerField()  # how often the batch names it
    set_aside = models.BooleanField(db_default=False)  # as its batch is

    class Meta:
        indexes = [
            models.Index(fields=["batch"], name="named_by_batch"),
            models.Index(fields=["trade_id", "account"], name="named_by_trade"),
        ]


class LegQuerySet(models.QuerySet["Leg"]):
    def counted(self) -> "LegQuerySet":
        """The legs of the batches that are not set aside."""
        return self.filter(batch__set_aside=False)


class Leg(models.Model):
    class Proof(models.TextChoices):
        PROVEN = "proven"
        UNPROVEN = "unproven"
        MISMATCH = "mismatch"

    batch = models.ForeignKey(Batch, models.PROTECT, related_name="legs")
    raw_asset = models.CharField()  # what Settle must be sent
    asset = models.CharField()
    direction = models.CharField()
    amount = AmountField()
    status = models.CharField()  # a LegStatus, or a word of Kraken's that is new to us
    can_settle = models.BooleanField()
    settled_at = models.DateTimeField(null=True)
    latest_transfer = models.JSONField(null=True)
    extra = models.JSONField(null=True)
    changed_at = models.DateTimeField()  # when we last saw Kraken's side of it change
    changed_number = models.BigIntegerField(db_default=0)  # the same moment, as a read number
    # Our side: the net of the batch's trades, positive to the firm. Null where it cannot be worked
    # out.
    our_net = AmountField(null=True)
    tolerance = AmountField(default=0)
    doubt = models.TextField(blank=True)  # why it cannot, or why a difference would prove nothing

    objects = LegQuerySet.as_manager()

    class Meta:
        constraints = [models.UniqueConstraint(fields=["batch", "asset"], name="one_leg_per_asset")]
        ordering = ["asset"]

    def __str__(self) -> str:
        return f"{self.batch} {self.asset}"

    def sign(self, amount: Decimal) -> Decimal:
        return -amount if self.direction == "outgoing" else amount

    @property
    def signed_amount(self) -> Decimal:
        return self.sign(self.amount)

    @property
    def proof(self) -> "Leg.Proof":
        """Derived, so that a leg whose amount Kraken changes cannot stay proven."""
        if self.our_net is not None and abs(self.signed_amount - self.our_net) <= self.tolerance:
            return self.Proof.PROVEN
        return self.Proof.UNPROVEN if self.our_net is None or self.doubt else self.Proof.MISMATCH

    @property
    def due_at(self) -> datetime | None:
        """Null with no schedule. For a list of legs, prefetch `batch__account__schedules`."""
        deadline = self.batch.deadline("settle")
        return deadline.due_at if deadline else None

    @property
    def open_deadlines(self) -> list[Deadline]:
        """The deadlines that the leg has yet to meet: its own, then its running transfer's."""
        if self.status in (LegStatus.SETTLED, LegStatus.REMOVED) or self.batch.withdrawn_at:
            return []
        found = [self.batch.deadline("settle")]
        if self.status == LegStatus.IN_PROGRESS:
            found.append(self.batch.deadline("transfer", since=self.changed_at))
        return [deadline for deadline in found if deadline]

    @property
    def listed_transfers(self) -> list["Transfer"]:
        return [transfer for transfer in self.transfers.all() if transfer.listed]

    @property
    def paid_parts(self) -> list["Transfer"]:
        """The transfers that Kraken lists.

        Where it lists none, the short ones that we found in the ledger.
        """
        return self.listed_transfers or [
            transfer for transfer in self.transfers.all() if transfer.inferred
        ]

    @property
    def outstanding(self) -> Decimal:
        """What a payment would still take."""
        # The transfers are read only where they count, which spares a list of legs a query each.
        parts = [] if self.status in (LegStatus.SETTLED, LegStatus.UNSETTLED) else self.paid_parts
        return still_owed(
            status=self.status,
            amount=self.amount,
            paid=[part.amount for part in parts],
        )


class TransferQuerySet(models.QuerySet["Transfer"]):
    def counted(self) -> "TransferQuerySet":
        """The transfers of the batches that are not set aside."""
        return self.filter(leg__batch__set_aside=False)


class Transfer(models.Model):
    leg = models.ForeignKey(Leg, models.PROTECT, related_name="transfers")
    external_id = models.CharField(db_index=True)
    amount = AmountField()
    listed = models.BooleanField(default=True)  # false once Kraken's replies leave it out
    # never listed, but found in the ledger
    inferred = models.BooleanField(default=False, db_default=False)
    seen_at = models.DateTimeField()

    objects = TransferQuerySet.as_manager()

    class Meta:
        ordering = ["id"]


class Schedule(models.Model):
    """When batches of one kind are made, and how long each step may take."""

    account = models.ForeignKey(Account, models.PROTECT, related_name="schedules")
    asset_kind = models.CharField(choices=[(kind, kind) for kind in ASSET_KINDS])
    # whether it makes batches; its deadlines hold either way
    enabled = models.BooleanField(default=True)
    cut_offs = ArrayField(models.TimeField(), size=48)
    time_zone = models.CharField()
    # 1 is Monday
    weekdays = ArrayField(models.IntegerField(choices=[(day, day) for day in range(1, 8)]))
    calendars = ArrayField(
        models.CharField(choices=[(name, name) for name in CALENDARS]),
        default=list,
        blank=True,
    )
    closed_days = ArrayField(models.DateField(), default=list, blank=True)
    catch_up_minutes = models.PositiveIntegerField(default=60, validators=_MINUTES)
    # of the batch's creation
    confirm_within_minutes = models.PositiveIntegerField(default=60, validators=_MINUTES)
    # likewise
    settle_within_minutes = models.PositiveIntegerField(default=240, validators=_MINUTES)
    # of the transfer's start
    transfer_within_minutes = models.PositiveIntegerField(default=60, validators=_MINUTES)
    warn_before_minutes = models.PositiveIntegerField(
        default=30,
        db_default=30,
        validators=_MINUTES,
    )
    # cut-offs up to this time have their slots, or came before the schedule
    handled_until = models.DateTimeField()

    class Meta:
        constraints = [
            models.UniqueConstraint(fields=["account", "asset_kind"], name="one_schedule_per_kind"),
        ]

    @property
    def catch_up(self) -> timedelta:
        return timedelta(minutes=self.catch_up_minutes)

    def cut_offs_after(self, time: datetime) -> Iterator[datetime]:
        calendar = Calendar(
            self.time_zone,
            self.cut_offs,
            self.weekdays,
            self.calendars,
            self.closed_days,
        )
        return calendar.cut_offs_after(time)

    def next_cut_off(self, now: datetime) -> datetime | None:
        return next(self.cut_offs_after(now), None) if self.enabled else None
