from decimal import ROUND_DOWN, Decimal

from django.contrib.postgres.fields import ArrayField
from django.contrib.postgres.indexes import GinIndex
from django.db import models
from django.db.models import F, Q

from accounts.models import Account, User, append_only
from settlement.batches.models import Leg
from settlement.db import AmountField, bulk_key
from settlement.mirror.models import Evidence, LedgerEntry
from settlement.reconcile.kinds import Kind as Kind


class Severity(models.TextChoices):
    LOW = "low"
    MEDIUM = "medium"
    HIGH = "high"
    CRITICAL = "critical"


class Reason(models.TextChoices):
    """Why a break is resolved. None accepts a loss: that is a write-off."""

    DATA_AGREES = "data_agrees", "The data now agrees"  # given only by the checks
    REPLACED = "replaced", "Another break now holds the difference"  # likewise
    TIMING = "timing", "The missing record is on its way"
    CORRECTION_PENDING = "correction_pending", "A correction is on its way"
    RECORD_ONLY = "record_only", "Record error: no money is affected"


class Break(models.Model):
    class Status(models.TextChoices):
        WAITING = "waiting"  # something is absent, but may only be late; not yet a break
        OPEN = "open"
        RESOLVED = "resolved"
        WRITTEN_OFF = "written_off"

    account = models.ForeignKey(Account, models.PROTECT, related_name="breaks", db_index=False)
    key = models.CharField()  # its identity from run to run
    found_by = models.CharField()  # the check
    subject = models.CharField()  # what that check was looking at
    kind = models.CharField(choices=Kind)
    status = models.CharField(choices=Status)
    present = models.BooleanField()  # the data still disagrees, whatever people have decided
    asset = models.CharField(blank=True)
    difference = AmountField(null=True)  # found minus expected, with money to the firm positive
    refs = ArrayField(models.CharField())
    batch = models.CharField(blank=True)  # Kraken's id
    summary = models.TextField()
    # {"sides": [expected, found], "rows": [[label, expected, found], ...]}
    figures = models.JSONField()
    # of the figures and the difference; when it changes, a closed break reopens
    digest = models.CharField()
    occurred_at = models.DateTimeField()
    awaits = models.CharField(blank=True)  # the source that must be complete until `ripe_at`
    # when the grace for a late record ends, and a waiting break is due to open
    ripe_at = models.DateTimeField()
    opened_at = models.DateTimeField(null=True)
    closed_at = models.DateTimeField(null=True)
    # book rows by key, and trades as "trade:ID"
    involves = ArrayField(models.CharField(), db_default=[])
    # the id of the last change to the books before it was found
    book_change = models.BigIntegerField(db_default=0)
    agreed_in = bulk_key(Evidence, null=True, related_name="+")  # the books that it closed on
    # Set while the check no longer finds the break, but has not seen its figures agree either.
    not_compared = models.TextField(blank=True, db_default="")  # why, and who did it
    not_compared_since = models.DateTimeField(null=True)
    evidence_removed_by = models.CharField(blank=True, db_default="")  # a username
    # none of these may approve its write-off
    removal_hands = ArrayField(models.BigIntegerField(), db_default=[])
    # Worked out when it opens, and again whenever it is marked stale.
    stale = models.BooleanField(db_default=False)
    cause_code = models.CharField(blank=True, db_default="")  # empty where nothing fits
    cause = models.TextField(blank=True, db_default="")
    group = models.CharField(blank=True, db_default="")
    group_title = models.TextField(blank=True, db_default="")
    # at stake, in the reporting currency; null where it cannot be priced
    value = AmountField(null=True)
    severity = models.CharField(choices=Severity, blank=True, db_default="")
    rises_at = models.DateTimeField(null=True)  # when age next raises the severity
    # What people have done. The reason and the write-off lapse when the figures change.
    assignee = bulk_key(User, null=True, related_name="+")
    reason = models.CharField(choices=Reason, blank=True, db_default="")
    # The end of its reprieve: the one period for which a person may resolve the break while the
    # data still disagrees. It is kept when the break reopens.
    resolved_until = models.DateTimeField(null=True)
    write_off_requested_by = bulk_key(User, null=True, related_name="+")
    # the requester's, at the request
    write_off_hands = ArrayField(models.BigIntegerField(), db_default=[])
    write_off_approved_by = bulk_key(User, null=True, related_name="+")
    write_off_reason = models.TextField(blank=True, db_default="")

    class Meta:
        constraints = [
            models.UniqueConstraint(fields=["account", "key"], name="one_break_per_cause"),
            models.CheckConstraint(
                condition=~Q(status="written_off")
                | Q(write_off_requested_by__isnull=False, write_off_approved_by__isnull=False)
                & ~Q(write_off_approved_by=F("write_off_requested_by")),
                name="write_off_needs_two_people",
            ),
        ]
        indexes = [
            models.Index(fields=["account", "status", "-id"], name="break_by_status"),
            models.Index(
                fields=["account", "found_by", "subject"],
                condition=Q(present=True),
                name="break_present",
            ),
            models.Index(
                fields=["account", "awaits", "occurred_at"],
                condition=Q(status="waiting"),
                name="break_waits",
            ),
            models.Index(fields=["account", "id"], condition=Q(stale=True), name="break_stale"),
            models.Index(fields=["account", "kind"], condition=Q(status="open"), name="break_open"),
            models.Index(
                fields=["account", "rises_at"],
                condition=Q(status="open"),
                name="break_ageing",
            ),
            models.Index(
                fields=["account"],
                condition=Q(status="open", write_off_requested_by__isnull=False),
                name="break_write_off",
            ),
            models.Index(
                fields=["account"],
                condition=~Q(not_compared=""),
                name="break_not_compared",
            ),
            models.Index(fields=["account"], condition=Q(reason="replaced"), name="break_replaced"),
            models.Index(
                fields=["agreed_in"],
                condition=Q(agreed_in__isnull=False),
                name="break_agreed_in",
            ),
            GinIndex(
                fields=["involves"],
                condition=Q(found_by="books", present=False),
                # or each of a run's many look-ups would read the whole pending list
                fastupdate=False,
                name="break_closed_involves",
            ),
        ]

    def __str__(self) -> str:
        return f"break:{self.pk}"


AWAITS_WRITE_OFF = Q(status=Break.Status.OPEN, write_off_requested_by__isnull=False)
NOT_COMPARED = ~Q(not_compared="")
NO_WRITE_OFF: dict[str, object] = {
    "write_off_requested_by": None,
    "write_off_hands": [],
    "write_off_approved_by": None,
    "write_off_reason": "",
}


class BreakNote(models.Model):
    """A step in a break's history."""

    about = models.ForeignKey(Break, models.PROTECT, related_name="notes")
    at = models.DateTimeField()
    actor = models.CharField(blank=True)  # a username, or empty for the checks
    action = models.CharField()
    text = models.TextField(blank=True)

    class Meta:
        ordering = ["id"]
        triggers = [append_only()]


class Succession(models.Model):
    """The row that closed the break of a withdrawn row that Kraken lacked.

    Each trade does so for one row only.
    """

    account = models.ForeignKey(Account, models.PROTECT, related_name="successions", db_index=False)
    withdrawn_key = models.CharField()
    successor_key = models.CharField()
    trade_id = models.CharField()

    class Meta:
        constraints = [
            models.UniqueConstraint(
                fields=["account", "trade_id"],
                name="one_succession_per_trade",
            ),
        ]


class EntryLink(models.Model):
    """The leg that explains a ledger entry. Derived by the checks."""

    account = models.ForeignKey(Account, models.PROTECT, related_name="+")
    entry = bulk_key(LedgerEntry, related_name="leg_links")
    leg = models.ForeignKey(Leg, models.PROTECT, related_name="entry_links")
    weak = models.BooleanField()  # matched by asset and amount, not by id

    class Meta:
        indexes = [models.Index(fields=["entry"], name="link_by_entry")]


class Run(models.Model):
    """A pass of the checks that had something new to look at."""

    account = models.ForeignKey(Account, models.PROTECT, related_name="runs")
    started_at = models.DateTimeField()
    finished_at = models.DateTimeField()
    sources = ArrayField(models.CharField())  # those that had data to check
    covered = models.JSONField()  # per topic, how many records were new, or "all"
    opened = models.IntegerField()
    closed = models.IntegerField()
    # per kind of record: how many are held, and the last id counted
    records = models.JSONField(default=dict)
    # breaks where the data disagrees, waiting and decided ones too
    unmatched = models.IntegerField(default=0)

    class Meta:
        indexes = [models.Index(fields=["account", "-id"], name="run_latest")]

    @property
    def record_count(self) -> int:
        return sum(tally["count"] for tally in self.records.values())

    @property
    def matched_share(self) -> Decimal | None:
        """Each break counts against one record. Rounded down, so that 1 means no break at all."""
        if not self.record_count:
            return None
        share = Decimal(max(self.record_count - self.unmatched, 0)) / self.record_count
        return share.quantize(Decimal("0.000001"), ROUND_DOWN)
