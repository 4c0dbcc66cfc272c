from django.db import models
from django.db.models import F, Q

from accounts.models import Account, User
from settlement.batches.models import Batch
from settlement.db import AmountField


class Projection(models.Model):
    """What the next batch of one kind would net to.

    A change is a new row, kept until no batch can need it.
    """

    account = models.ForeignKey(Account, models.PROTECT, related_name="projections")
    asset_kind = models.CharField()
    nets = models.JSONField()  # asset to amount, positive to the firm
    trade_count = models.IntegerField()
    doubts = models.JSONField()  # asset, or "" for all, to sentences
    basis = models.CharField()  # a digest of the batches and terms that it was worked out under
    last_trade_row = models.BigIntegerField()  # it knows the mirror's rows up to this one
    oldest_trade_at = models.DateTimeField(null=True)  # of those in no batch
    made_at = models.DateTimeField()
    checked_at = models.DateTimeField()  # when it was last found to hold

    class Meta:
        indexes = [
            models.Index(fields=["account", "asset_kind", "-made_at"], name="projection_latest"),
        ]


class BatchForecast(models.Model):
    """The last projection from before a batch."""

    batch = models.OneToOneField(Batch, models.PROTECT, related_name="forecast")
    projection = models.ForeignKey(Projection, models.PROTECT, related_name="kept_for")
    # cause to asset to amount; empty until all the batch's trades are held
    causes = models.JSONField(default=dict)
    trades_digest = models.CharField(blank=True)  # of the trades that `causes` is about


class Episode(models.Model):
    """A run of time over which an asset is short, give or take brief recoveries."""

    account = models.ForeignKey(Account, models.PROTECT, related_name="shortfall_episodes")
    asset = models.CharField()
    began_at = models.DateTimeField()
    last_short_at = models.DateTimeField()
    announced = models.BooleanField(default=False)

    class Meta:
        constraints = [
            models.UniqueConstraint(fields=["account", "asset"], name="one_episode_per_asset"),
        ]


class Subaccount(models.Model):
    """The only other end that a transfer from or to the master may have."""

    master = models.ForeignKey(Account, models.PROTECT, related_name="subaccounts")
    name = models.CharField()
    kraken_id = models.CharField()
    master_kraken_id = models.CharField()
    connected = models.ForeignKey(Account, models.PROTECT, null=True, related_name="registrations")

    class Meta:
        constraints = [
            models.UniqueConstraint(fields=["master", "kraken_id"], name="one_subaccount_per_id"),
            models.UniqueConstraint(fields=["connected"], name="one_master_each"),
            models.CheckConstraint(
                condition=~Q(connected=F("master")),
                name="not_its_own_subaccount",
            ),
        ]


class Holding(models.Model):
    """Funds outside the Spot wallet, as last read."""

    class Place(models.TextChoices):
        EARN = "earn"
        FUTURES = "futures"

    account = models.ForeignKey(Account, models.PROTECT, related_name="holdings")
    place = models.CharField(choices=Place)
    key = models.CharField()  # an Earn strategy's id, or a Futures wallet's name
    asset = models.CharField()
    raw_asset = models.CharField()
    amount = AmountField()  # less what is already leaving
    available = AmountField()
    release_seconds = models.BigIntegerField(default=0)
    release_varies = models.BooleanField(default=False)
    fee = AmountField(default=0)  # as Kraken gives it, which names no unit
    obstacle = models.TextField(blank=True)  # why none of it can be taken now


class Quote(models.Model):
    """The ticker's price of an asset in the account's reporting currency, as last read."""

    account = models.ForeignKey(Account, models.PROTECT, related_name="quotes")
    asset = models.CharField()
    currency = models.CharField()
    # the middle of bid and ask; null where the last reading gave none
    price = AmountField(null=True)
    dearest = AmountField(null=True)  # at the side of the ticker that makes the asset worth more
    read_at = models.DateTimeField(null=True)

    class Meta:
        constraints = [
            models.UniqueConstraint(fields=["account", "asset", "currency"], name="one_quote"),
        ]


class AwaitedEntry(models.Model):
    """One side of a transfer of ours, until the ledger shows it."""

    account = models.ForeignKey(Account, models.PROTECT, related_name="awaited_entries")
    kind = models.CharField()
    # Kraken's id for the transfer; where it gave none, the instruction's
    refid = models.CharField()
    asset = models.CharField()
    amount = AmountField()  # positive to the account
    sent_at = models.DateTimeField()
    due_at = models.DateTimeField()
    # while Earn has yet to say that it has processed the request
    strategy_id = models.CharField(blank=True)


class CoverPlan(models.Model):
    """A proposal, kept so that a step is requested on the very figures that were shown."""

    account = models.ForeignKey(Account, models.PROTECT, related_name="cover_plans")
    asset = models.CharField()
    shortfall = AmountField()
    # covers already under way, and deposits if the planner chose to count them
    counted_on = AmountField()
    uncovered = AmountField()
    needed_by = models.DateTimeField(null=True)
    passed_over = models.JSONField()  # each source that is not used, and why
    doubts = models.JSONField()
    made_by = models.ForeignKey(User, models.PROTECT, null=True, related_name="+")
    made_at = models.DateTimeField()
    expires_at = models.DateTimeField()


class CoverStep(models.Model):
    class Source(models.TextChoices):
        ACCOUNT = "account"
        EARN = "earn"
        FUTURES = "futures"
        SPOT = "spot"

    plan = models.ForeignKey(CoverPlan, models.CASCADE, related_name="steps")
    number = models.IntegerField()
    source = models.CharField(choices=Source)
    summary = models.TextField()
    amount = AmountField()  # the least that it brings, if it goes through whole
    cost = AmountField()  # fees and spread
    cost_asset = models.CharField()
    wait_seconds = models.BigIntegerField()
    figures = models.JSONField()
    requested_at = models.DateTimeField(null=True)
    instruction_id = models.BigIntegerField(null=True)  # instructions lie above this app

    class Meta:
        constraints = [
            models.UniqueConstraint(fields=["plan", "number"], name="one_step_per_number"),
        ]
        ordering = ["number"]
