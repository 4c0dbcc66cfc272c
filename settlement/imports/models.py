"""Uploaded files, and the firm's books as those files state them."""

import pgtrigger
from django.contrib.postgres.fields import ArrayField
from django.db import models
from django.db.models import Q

from accounts.models import Account, append_only
from settlement.db import AmountField, bulk_key, plain
from settlement.mirror.models import Evidence


class Upload(models.Model):
    class State(models.TextChoices):
        PREVIEWING = "previewing"
        PREVIEWED = "previewed"
        IMPORTING = "importing"
        IMPORTED = "imported"
        REFUSED = "refused"
        DISCARDED = "discarded"
        WITHDRAWN = "withdrawn"

    account = models.ForeignKey(Account, models.PROTECT, related_name="uploads")
    evidence = models.OneToOneField(Evidence, models.PROTECT, related_name="upload")
    name = models.CharField()
    sha256 = models.CharField()
    size_bytes = models.BigIntegerField()
    state = models.CharField(choices=State)
    options = models.JSONField()  # ReadOptions
    period_start = models.DateTimeField(null=True)  # as stated; null for the span of the rows
    period_end = models.DateTimeField(null=True)
    rows_read = models.BigIntegerField(default=0)
    attempts = models.IntegerField(default=0)
    documents = models.JSONField(default=list)  # what each table or reply in the file holds
    problems = models.JSONField(default=list)  # why it was refused
    headers = models.JSONField(default=list)  # those found, where they were not understood
    uploaded_by = models.CharField(blank=True)
    # of all who sent it or set its options
    hands = ArrayField(models.BigIntegerField(), db_default=[], default=list)
    uploaded_at = models.DateTimeField()
    requested_at = models.DateTimeField()  # waiting files are read in this order
    imported_at = models.DateTimeField(null=True)
    withdrawn_at = models.DateTimeField(null=True)
    withdrawal_reason = models.TextField(blank=True)

    def __str__(self) -> str:
        return self.name

    @property
    def pending(self) -> bool:
        return self.state in (self.State.PREVIEWING, self.State.IMPORTING)

    @property
    def kinds(self) -> list[str]:
        return sorted({document["kind"] for document in self.documents})


class UploadChunk(models.Model):
    """A compressed piece of the file. It is kept here because web and workers may share no disk."""

    upload = models.ForeignKey(Upload, models.PROTECT, related_name="chunks")
    data = models.BinaryField()


class RememberedOptions(models.Model):
    account = models.OneToOneField(Account, models.PROTECT, related_name="+")
    options = models.JSONField()
    # per choice, of all who have set, changed or dropped it
    hands = models.JSONField(db_default={}, default=dict)


class BookRow(models.Model):
    """One version of a row of the firm's books."""

    account = bulk_key(Account, related_name="book_rows")
    evidence = bulk_key(Evidence, related_name="+")  # the file that first stated this version
    key = models.CharField(db_collation="C")  # the row's identity, shared by its versions
    current = models.BooleanField(db_default=True)  # false once corrected or withdrawn
    line = models.IntegerField()
    ref = models.CharField(db_collation="C")
    trade_id = models.CharField(db_collation="C")
    order_id = models.CharField(db_collation="C")
    time = models.DateTimeField()
    day_end = models.DateTimeField(null=True)  # set where the books give a date alone
    symbol = models.CharField()  # as the books spell it
    market = models.CharField()  # equal for every spelling
    side = models.CharField()
    quantity = AmountField()
    price = AmountField(null=True)
    amount = AmountField(null=True)
    fee = AmountField(null=True)
    fee_asset = models.CharField()

    class Meta:
        # Partial where they can be, so that a row costs only the indexes for the ids that it has.
        indexes = [
            models.Index(fields=["key", "account"], name="book_by_key"),
            models.Index(fields=["account", "market"], name="book_by_market"),
            models.Index(
                fields=["account", "trade_id", "current"],
                condition=~Q(trade_id=""),
                name="book_by_trade",
            ),
            models.Index(fields=["order_id"], condition=~Q(order_id=""), name="book_by_order"),
            models.Index(
                fields=["quantity", "time"],
                condition=Q(trade_id="", order_id=""),
                name="book_by_quantity",
            ),
        ]
        triggers = [
            pgtrigger.Protect(name="never_deleted", operation=pgtrigger.Delete),
            pgtrigger.ReadOnly(name="only_superseded", exclude=["current"]),
        ]

    def __str__(self) -> str:
        return self.ref or f"{self.side} {plain(self.quantity)} {self.symbol}"


class Holding(models.Model):
    """A run of book rows, by id, that a file states, whether or not it was the first to.

    The latest holding counts.
    """

    account = models.ForeignKey(Account, models.PROTECT, related_name="+")
    evidence = models.ForeignKey(Evidence, models.PROTECT, related_name="+")
    first_row = models.BigIntegerField()
    last_row = models.BigIntegerField()


class BookCount(models.Model):
    """How many book rows are current.

    Every run of the checks asks, and counting a million takes too long.
    """

    account = models.OneToOneField(Account, models.PROTECT, related_name="+")
    rows = models.BigIntegerField()


class BookChange(models.Model):
    """Something that a person did to the books.

    Written under the lock on the books, so the ids give the order.
    """

    class Action(models.TextChoices):
        IMPORTED = "imported"
        WITHDRAWN = "withdrawn"
        BY_HAND = "by_hand"  # a row was matched or unmatched, or such a decision was undone

    account = models.ForeignKey(
        Account,
        models.PROTECT,
        related_name="book_changes",
        db_index=False,
    )
    action = models.CharField(choices=Action)
    actor = models.CharField(blank=True)
    hands = ArrayField(models.BigIntegerField())
    text = models.TextField()  # a sentence for the history of the breaks that it affects
    evidence = models.ForeignKey(Evidence, models.PROTECT, null=True, related_name="+")
    row_key = models.CharField(db_collation="C", blank=True)
    # What a withdrawn file stated: runs of book rows, as first and last id in rising order, and its
    # period.
    runs = models.JSONField(default=list)
    period_start = models.DateTimeField(null=True)
    period_end = models.DateTimeField(null=True)

    class Meta:
        indexes = [models.Index(fields=["account", "-id"], name="book_change_latest")]
        triggers = [append_only()]


class ManualMatch(models.Model):
    """A person's word on what a book row is, in place of the row's own ids.

    With neither id, it matches nothing.
    """

    account = models.ForeignKey(Account, models.PROTECT, related_name="manual_matches")
    row_key = models.CharField(db_collation="C")
    trade_id = models.CharField(db_collation="C", blank=True)
    order_id = models.CharField(db_collation="C", blank=True)
    reason = models.TextField()
    made_by = models.CharField(blank=True)
    made_at = models.DateTimeField()
    ended_at = models.DateTimeField(null=True)

    class Meta:
        constraints = [
            models.UniqueConstraint(
                fields=["account", "row_key"],
                condition=Q(ended_at=None),
                name="one_manual_match",
            ),
        ]
