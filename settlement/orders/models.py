from django.db import models
from django.db.models import Q

from accounts.models import Account, append_only
from settlement.db import AmountField
from settlement.mirror.models import Evidence


class Venue(models.TextChoices):
    SPOT = "spot", "Spot orders"
    FUTURES = "futures", "Futures orders, fills and positions"


class Order(models.Model):
    """An order as Kraken last showed it.

    The service asked for the order, or it is the conditional close of an order that the service
    asked for.
    """

    class Placement(models.TextChoices):
        WAITING = "waiting"  # its instruction has not finished
        PLACED = "placed"
        REFUSED = "refused"
        NOT_PLACED = "not_placed"
        # a person decided that its instruction succeeded, but we have not seen the order
        UNTRACED = "untraced"

    account = models.ForeignKey(Account, models.PROTECT, related_name="orders")
    instruction_id = models.BigIntegerField(db_index=True)
    parent = models.ForeignKey("self", models.PROTECT, null=True, related_name="closes")
    venue = models.CharField(choices=Venue)
    symbol = models.CharField()
    side = models.CharField()
    order_type = models.CharField()
    quantity = AmountField()
    terms = models.JSONField(default=dict)  # the whole order, as requested
    client_id = models.CharField(blank=True)
    # in place of a client id, which a conditional close excludes
    userref = models.IntegerField(null=True)
    placement = models.CharField(choices=Placement, default=Placement.WAITING)
    reason = models.TextField(blank=True)
    order_id = models.CharField(blank=True)
    status = models.CharField(blank=True)
    live = models.BooleanField(default=False)  # it may still trade
    filled = AmountField(default=0)
    limit_price = AmountField(null=True)  # these two follow a Futures order's edits
    stop_price = AmountField(null=True)
    evidence = models.ForeignKey(Evidence, models.PROTECT, null=True, related_name="+")
    created_at = models.DateTimeField()
    changed_at = models.DateTimeField()
    # a read with a lower number began before the last change
    changed_number = models.BigIntegerField(db_default=0)

    class Meta:
        indexes = [
            models.Index(fields=["account", "venue"], condition=Q(live=True), name="order_live"),
        ]
        constraints = [
            models.UniqueConstraint(
                fields=["account", "client_id"],
                condition=~Q(client_id=""),
                name="one_client_id",
            ),
            models.UniqueConstraint(fields=["account", "userref"], name="one_userref"),
            models.UniqueConstraint(
                fields=["account", "order_id"],
                condition=~Q(order_id=""),
                name="one_order_id",
            ),
        ]


class FuturesFill(models.Model):
    account = models.ForeignKey(Account, models.PROTECT, related_name="futures_fills")
    evidence = models.ForeignKey(Evidence, models.PROTECT, related_name="+")
    fill_id = models.CharField()
    order_id = models.CharField(db_index=True)
    client_id = models.CharField(blank=True, db_index=True)
    symbol = models.CharField()
    side = models.CharField()
    size = AmountField()
    price = AmountField()
    fill_type = models.CharField(blank=True)
    time = models.DateTimeField()

    class Meta:
        indexes = [models.Index(fields=["account", "time", "id"], name="futures_fill_by_time")]
        constraints = [
            models.UniqueConstraint(fields=["account", "fill_id"], name="one_futures_fill"),
        ]
        triggers = [append_only()]


class FuturesPosition(models.Model):
    """A position from when it was first seen. It stands until the symbol's next row."""

    account = models.ForeignKey(Account, models.PROTECT, related_name="futures_positions")
    evidence = models.ForeignKey(Evidence, models.PROTECT, related_name="+")
    symbol = models.CharField()
    size = AmountField()  # negative when short, zero once closed
    price = AmountField(null=True)
    seen_at = models.DateTimeField()

    class Meta:
        indexes = [
            models.Index(fields=["account", "symbol", "-id"], name="futures_position_latest"),
        ]
        triggers = [append_only()]


class OrderFeed(models.Model):
    """How far one venue has been read, and the window of Futures fills being read now."""

    account = models.ForeignKey(Account, models.PROTECT, related_name="order_feeds")
    venue = models.CharField(choices=Venue)
    complete_until = models.DateTimeField(null=True)
    window_end = models.DateTimeField(null=True)
    cursor = models.DateTimeField(null=True)
    refusal = models.TextField(blank=True)

    class Meta:
        constraints = [models.UniqueConstraint(fields=["account", "venue"], name="one_order_feed")]


class Quote(models.Model):
    """The latest prices read for a market, against which orders are held to their limits."""

    account = models.ForeignKey(Account, models.PROTECT, related_name="+")
    venue = models.CharField(choices=Venue)
    symbol = models.CharField()
    price = AmountField(null=True)  # the middle of the book, or the mark price
    rate = AmountField(null=True)  # one unit of the quote asset in the reporting currency
    market = models.JSONField(null=True)  # a Spot order book, or a Futures instrument
    read_at = models.DateTimeField()

    class Meta:
        constraints = [
            models.UniqueConstraint(fields=["account", "venue", "symbol"], name="one_order_quote"),
        ]
