"""Instructions and their approvals, an account's controls, and the slots of its schedules.

The database also enforces the rules that keep a payment single and approved, so that no bug in
Python can lift them.
"""

from datetime import datetime

import pgtrigger
from django.contrib.postgres.fields import ArrayField
from django.db import models
from django.db.models import F, Q

from accounts.models import Account, User, append_only
from settlement.batches.models import BatchQuerySet, Leg, Schedule
from settlement.mirror.models import Evidence


class State(models.TextChoices):
    AWAITING_APPROVAL = "awaiting_approval"
    QUEUED = "queued"
    SENDING = "sending"
    UNKNOWN = "unknown"
    SUCCEEDED = "succeeded"
    FAILED = "failed"
    REJECTED = "rejected"
    CANCELLED = "cancelled"
    VOID = "void"


UNSENT = [State.AWAITING_APPROVAL, State.QUEUED]
UNFINISHED = [*UNSENT, State.SENDING, State.UNKNOWN]
# the code of an instruction whose outcome reading Kraken could not tell
NEEDS_PERSON = "needs_person"
DECIDED = "decided"  # its code once a person has given the outcome
_NEXT = {
    State.AWAITING_APPROVAL: [State.QUEUED, State.REJECTED, State.CANCELLED, State.VOID],
    State.QUEUED: [State.SENDING, State.FAILED, State.CANCELLED, State.VOID],
    # Back to queued only where Kraken certainly did nothing. Nothing leads from unknown to being
    # sent again.
    State.SENDING: [State.SUCCEEDED, State.FAILED, State.UNKNOWN, State.QUEUED],
    State.UNKNOWN: [State.SUCCEEDED, State.FAILED],
}


class Controls(models.Model):
    """A version of an account's policy and terms. The account holds a copy of the one in force."""

    class State(models.TextChoices):
        PROPOSED = "proposed"
        IN_FORCE = "in_force"
        SUPERSEDED = "superseded"
        REJECTED = "rejected"

    account = models.ForeignKey(Account, models.PROTECT, related_name="controls")
    policy = models.JSONField()
    terms = models.JSONField()
    # a sentence for each way in which it is looser than the version before
    loosens = models.JSONField()
    state = models.CharField(choices=State)
    proposed_by = models.ForeignKey(User, models.PROTECT, null=True, related_name="+")
    # as they were at the proposal
    proposer_hands = ArrayField(models.BigIntegerField(), db_default=[], default=list)
    proposed_at = models.DateTimeField()
    decided_by = models.ForeignKey(User, models.PROTECT, null=True, related_name="+")
    decided_at = models.DateTimeField(null=True)

    class Meta:
        constraints = [
            models.UniqueConstraint(
                fields=["account", "state"],
                condition=Q(state__in=["proposed", "in_force"]),
                name="one_of_each_state",
            ),
            models.CheckConstraint(
                condition=~Q(state="in_force")
                | Q(loosens=[])
                | Q(decided_by__isnull=False) & ~Q(decided_by=F("proposed_by")),
                name="loosening_needs_a_second_admin",
            ),
        ]
        triggers = [
            pgtrigger.Protect(name="never_deleted", operation=pgtrigger.Delete),
            pgtrigger.ReadOnly(
                name="version_is_fixed",
                exclude=["state", "decided_by", "decided_at"],
            ),
        ]


class Instruction(models.Model):
    class Kind(models.TextChoices):
        CREATE_BATCH = "create_batch"
        SETTLE_LEG = "settle_leg"
        SPOT_ORDERS = "spot_orders"
        CANCEL_ORDERS = "cancel_orders"
        FUTURES_BATCH = "futures_batch"
        ACCOUNT_TRANSFER = "account_transfer"
        WALLET_TRANSFER = "wallet_transfer"
        FUTURES_TRANSFER = "futures_transfer"
        EARN_DEALLOCATE = "earn_deallocate"
        CREATE_API_USER = "create_api_user"
        CREATE_API_KEY = "create_api_key"
        DELETE_API_KEY = "delete_api_key"

    class Transfer(models.TextChoices):
        PENDING = "pending"
        COMPLETED = "completed"
        SHORT = "short"
        FAILED = "failed"

    account = models.ForeignKey(Account, models.PROTECT, related_name="instructions")
    kind = models.CharField(choices=Kind)
    subject = models.CharField()
    leg = models.ForeignKey(Leg, models.PROTECT, null=True, related_name="instructions")
    figures = models.JSONField()  # exactly what is asked for, and what an approval approves
    summary = models.TextField()
    override_reason = models.TextField(blank=True)
    # the blockers that the override lifts
    overridden = models.JSONField(default=list, db_default=[])
    warnings = models.JSONField(default=list, db_default=[])  # those that stood at the request
    approvals_needed = models.IntegerField()
    # The policy under which a payment needs no person.
    authority = models.ForeignKey(Controls, models.PROTECT, null=True, related_name="+")
    expires_at = models.DateTimeField(null=True)  # not sent after this
    requested_by = models.ForeignKey(User, models.PROTECT, null=True, related_name="+")
    # see accounts.second_person
    requester_hands = ArrayField(models.IntegerField(), default=list, db_default=[])
    requested_at = models.DateTimeField()
    state = models.CharField(choices=State)
    code = models.CharField(blank=True)  # why it is in this state, for programs
    detail = models.TextField(blank=True)  # the same, for people
    attempts = models.IntegerField(default=0)
    # how Kraken stood just before sending, to read back against
    baseline = models.JSONField(null=True)
    sent_at = models.DateTimeField(null=True)
    first_read_at = models.DateTimeField(null=True)  # of the reads since it became unknown
    first_read_at_kraken = models.DateTimeField(null=True)  # the same moment, by Kraken's clock
    looked_at = models.DateTimeField(null=True)
    finished_at = models.DateTimeField(null=True)
    result = models.JSONField(default=dict)
    evidence = models.ForeignKey(Evidence, models.PROTECT, null=True, related_name="+")
    # of the transfer that a payment began
    transfer_status = models.CharField(choices=Transfer, blank=True)

    class Meta:
        indexes = [models.Index(fields=["account", "state"], name="instruction_by_state")]
        constraints = [
            models.UniqueConstraint(
                fields=["account", "subject"],
                condition=Q(state__in=UNFINISHED) | Q(transfer_status="pending"),
                name="one_unfinished_instruction_per_subject",
            ),
            models.CheckConstraint(
                condition=Q(approvals_needed__gte=1)
                | Q(kind="settle_leg", authority__isnull=False, override_reason="")
                | Q(
                    kind__in=[
                        "create_batch",
                        "cancel_orders",
                        "create_api_user",
                        "create_api_key",
                        "delete_api_key",
                    ],
                ),
                name="moving_money_needs_approval",
            ),
        ]
        triggers = [
            pgtrigger.Protect(name="never_deleted", operation=pgtrigger.Delete),
            pgtrigger.ReadOnly(
                name="request_is_fixed",
                fields=[
                    "account",
                    "kind",
                    "subject",
                    "leg",
                    "figures",
                    "override_reason",
                    "approvals_needed",
                    "authority",
                    "requested_by",
                    "requester_hands",
                    "overridden",
                    "warnings",
                ],
            ),
            pgtrigger.FSM(
                name="states_in_order",
                field="state",
                transitions=[
                    (old.value, new.value) for old, following in _NEXT.items() for new in following
                ],
            ),
            pgtrigger.Trigger(
                name="approved_before_sent",
                when=pgtrigger.Before,
                operation=pgtrigger.Insert | pgtrigger.Update,
                func="""
                IF NEW.state IN ('queued', 'sending') AND NEW.approvals_needed > (
                    SELECT count(*) FROM instructions_approval WHERE instruction_id = NEW.id
                    AND figures = NEW.figures AND approver_id IS DISTINCT FROM NEW.requested_by_id
                ) THEN RAISE EXCEPTION 'the instruction lacks approval by someone \
other than its requester'; END IF;
                RETURN NEW;""",
            ),
        ]

    def __str__(self) -> str:
        return f"instruction:{self.pk}"


class Slot(models.Model):
    """One cut-off of a schedule, and what became of it."""

    class State(models.TextChoices):
        WAITING = "waiting"
        REQUESTED = "requested"
        MERGED = "merged"  # a later cut-off came before it could be acted on, and takes its trades
        MISSED = "missed"

    class Ending(models.TextChoices):
        BATCH = "batch"
        NO_TRADES = "no_trades"
        LAPSED = "lapsed"  # its window passed
        STOPPED = "stopped"  # by a person

    schedule = models.ForeignKey(Schedule, models.PROTECT, related_name="slots")
    at = models.DateTimeField()
    state = models.CharField(choices=State, default=State.WAITING)
    detail = models.TextField(blank=True)
    # the latest
    instruction = models.OneToOneField(Instruction, models.PROTECT, null=True, related_name="slot")
    attempts = models.IntegerField(db_default=0)
    # blank while it may yet get a batch
    ending = models.CharField(choices=Ending, blank=True, db_default="")

    class Meta:
        constraints = [
            models.UniqueConstraint(fields=["schedule", "at"], name="one_slot_per_cut_off"),
        ]

    @property
    def ends_at(self) -> datetime:
        return self.at + self.schedule.catch_up

    def batches_in_window(self) -> BatchQuerySet:
        """Those that Kraken made between the cut-off and the window's end.

        An uploaded file is no proof of one.
        """
        batches = self.schedule.account.batches.exclude(read_at=None, needs_read=False)
        return batches.filter(
            asset_kind=self.schedule.asset_kind,
            created_at__range=(self.at, self.ends_at),
        )


class Hold(models.Model):
    """A doubt that keeps a leg from being paid. The row is deleted when the doubt clears."""

    leg = models.ForeignKey(Leg, models.PROTECT, related_name="holds")
    code = models.CharField()  # the blocker's
    since = models.DateTimeField()

    class Meta:
        constraints = [models.UniqueConstraint(fields=["leg", "code"], name="one_hold_per_cause")]


class Approval(models.Model):
    instruction = models.ForeignKey(Instruction, models.PROTECT, related_name="approvals")
    approver = models.ForeignKey(User, models.PROTECT, related_name="+")
    # see accounts.second_person
    hands = ArrayField(models.IntegerField(), default=list, db_default=[])
    figures = models.JSONField()
    warnings = models.JSONField(default=list, db_default=[])  # those that the approver saw
    at = models.DateTimeField()

    class Meta:
        constraints = [
            models.UniqueConstraint(fields=["instruction", "approver"], name="one_approval_each"),
        ]
        triggers = [append_only()]
