"""The mirror is evidence: a revision is a new row, and triggers refuse edits.

Only a row from a file can give way, to Kraken's own. See precedence.py.
"""

import pgtrigger
from django.db import models
from django.db.models import Q

from accounts.models import Account, append_only
from kraken_gateway.names import KNOWN_LEDGER_TYPES
from settlement.db import AmountField, bulk_key


class Source(models.TextChoices):
    REFERENCE = "reference", "Assets and pairs"
    KEY = "key", "Key and wallets"
    PRIME_TRADES = "prime_trades", "Prime trades"
    SPOT_TRADES = "spot_trades", "Spot trades"
    LEDGER = "ledger", "Ledger"
    BALANCES = "balances", "Balances"
    DEPOSITS = "deposits", "Deposits"
    WITHDRAWALS = "withdrawals", "Withdrawals"
    BATCH_LIST = "batch_list", "List of batches"
    BATCHES = "batches", "Batches"
    BOOKS = "books", "Books"


class KeyState(models.Model):
    """A key's nonce, call budget and lease.

    Every process and every account that uses the key shares this row.
    """

    fingerprint = models.CharField(primary_key=True)
    last_nonce = models.BigIntegerField(default=0)
    bad_nonces = models.IntegerField(default=0)  # refused in a row
    spent = models.FloatField(default=0)  # Kraken's call counter, as we reckoned it at `spent_at`
    spent_at = models.DateTimeField()
    held_until = models.DateTimeField(null=True)
    # a payment is waiting, so other callers stand back
    wanted_until = models.DateTimeField(null=True)
    blocked_until = models.DateTimeField(null=True)


class Feed(models.Model):
    """How far one source has been read, and the window being read now."""

    CLOSED = "The wallet is no longer active."  # a refusal that nobody need mend

    account = models.ForeignKey(Account, models.PROTECT, null=True, related_name="feeds")
    source = models.CharField(choices=Source)
    wallet = models.CharField(blank=True)  # Kraken's account_id; empty for the default wallet
    complete_from = models.DateTimeField(null=True)  # set where the key may not see the whole past
    # on the key's own feed: the dates that today's key may query
    visible_from = models.DateTimeField(null=True)
    visible_until = models.DateTimeField(null=True)
    complete_until = models.DateTimeField(null=True)
    # of the newest read, where each read replaces the last
    read_number = models.BigIntegerField(db_default=0)
    window_start = models.DateTimeField(null=True)
    window_end = models.DateTimeField(null=True)
    cursor = models.TextField(null=True)
    # in the round of its source's wallets that is under way
    had_turn = models.BooleanField(default=False)
    reread_from = models.DateTimeField(null=True)
    refusal = models.TextField(blank=True)  # why Kraken will not serve it

    class Meta:
        constraints = [
            models.UniqueConstraint(
                fields=["account", "source", "wallet"],
                nulls_distinct=False,
                name="one_feed",
            ),
        ]


class Backfill(models.Model):
    """Fetching a long history as one export, where paging would take hours."""

    class State(models.TextChoices):
        ORDERING = "ordering"
        WAITING = "waiting"  # for Kraken to prepare it
        LOADING = "loading"
        DONE = "done"
        PAGING = "paging"  # the export could not be had, so polling pages through it all

    feed = models.OneToOneField(Feed, models.PROTECT, related_name="backfill")
    state = models.CharField(choices=State, default=State.ORDERING)
    until = models.DateTimeField()
    export_id = models.CharField(blank=True)
    failures = models.IntegerField(default=0)
    rows = models.BigIntegerField(default=0)
    detail = models.TextField(blank=True)


class Evidence(models.Model):
    """A reply as Kraken sent it. For an upload the body is empty, and the import holds the file."""

    account = models.ForeignKey(Account, models.PROTECT, null=True, related_name="+")
    origin = models.CharField()  # an endpoint, or a file's name
    sha256 = models.CharField()
    body = models.BinaryField()
    trace_id = models.CharField(blank=True)
    received_at = models.DateTimeField()

    class Meta:
        indexes = [models.Index(fields=["sha256"], name="evidence_by_digest")]
        triggers = [append_only()]


class Coverage(models.Model):
    """A period for which an upload holds all of a source."""

    account = models.ForeignKey(Account, models.PROTECT, related_name="coverage")
    evidence = models.ForeignKey(Evidence, models.PROTECT, related_name="+")
    source = models.CharField(choices=Source)
    start = models.DateTimeField()
    end = models.DateTimeField()  # inclusive


class Asset(models.Model):
    """Kraken's public listing has no account; an uploaded one counts for its own account only.

    Never deleted.
    """

    account = models.ForeignKey(Account, models.PROTECT, null=True, related_name="+")
    code = models.CharField()
    altname = models.CharField()
    aclass = models.CharField()
    decimals = models.IntegerField()

    class Meta:
        constraints = [
            models.UniqueConstraint(
                fields=["account", "code"],
                nulls_distinct=False,
                name="one_asset",
            ),
        ]


class Pair(models.Model):
    account = models.ForeignKey(Account, models.PROTECT, null=True, related_name="+")
    code = models.CharField()
    altname = models.CharField()
    base = models.CharField()
    quote = models.CharField()
    listing = models.JSONField()  # the whole record, with its tick size and minimums

    class Meta:
        constraints = [
            models.UniqueConstraint(
                fields=["account", "code"],
                nulls_distinct=False,
                name="one_pair",
            ),
        ]


class TradeQuerySet(models.QuerySet["Trade"]):
    """Which of the stored rows a query should see.

    The table keeps every revision of a trade, and uploaded trades that Kraken does not show.
    Whatever judges, prices or forecasts starts from `counted()` or `in_force()`, so that it never
    takes a file's word over Kraken's.
    """

    def current(self) -> "TradeQuerySet":
        """The latest revision of each trade, even if it is cancelled or set aside."""
        return self.filter(superseded=False)

    def counted(self) -> "TradeQuerySet":
        """Every revision that is not set aside. See set_aside.py."""
        return self.filter(set_aside=False)

    def in_force(self) -> "TradeQuerySet":
        """The trades that stand today: current, counted and not cancelled."""
        return self.current().counted().exclude(status="cancelled")


# `current().counted()` as a condition on mirror_trade, for statements that are written in SQL.
CURRENT_AND_COUNTED = "NOT superseded AND NOT set_aside"


class Trade(models.Model):
    """One revision of a Prime trade, or a Spot trade."""

    account = bulk_key(Account, related_name="trades")
    evidence = bulk_key(Evidence, related_name="+")
    source = models.CharField()
    trade_id = models.CharField(db_collation="C")
    revision = models.IntegerField()
    version = models.BigIntegerField()  # orders a trade's rows by revision, then status; 0 for most
    superseded = models.BooleanField(db_default=False)
    # uploaded; an export that the service fetched is Kraken's word
    from_file = models.BooleanField(db_default=False)
    set_aside = models.BooleanField(db_default=False)  # counts in no check; see set_aside.py
    status = models.CharField()
    order_id = models.CharField(db_collation="C")
    symbol = models.CharField()  # as Kraken spelled it
    market = models.CharField()  # equal for every spelling
    base = models.CharField()  # base and quote are empty where no listing names the pair
    quote = models.CharField()
    asset_kind = models.CharField()
    side = models.CharField()
    quantity = AmountField()
    price = AmountField(null=True)
    amount = AmountField()
    fee = AmountField()
    fee_asset = models.CharField()
    margin = models.BooleanField()
    quote_sized = models.BooleanField()
    executed_at = models.DateTimeField()
    revised_at = models.DateTimeField()
    extra = models.JSONField(null=True)

    objects = TradeQuerySet.as_manager()

    class Meta:
        constraints = [
            models.UniqueConstraint(
                fields=["trade_id", "account", "version"],
                name="one_trade_version",
            ),
        ]
        indexes = [
            models.Index(fields=["account", "executed_at", "id"], name="trade_by_time"),
            models.Index(fields=["order_id"], name="trade_by_order"),
            # Finds a rare source or asset. Its few distinct keys keep it small, and cheap to fill.
            models.Index(
                fields=["account", "source", "base", "quote", "fee_asset"],
                name="trade_by_assets",
            ),
            models.Index(
                fields=["account", "trade_id"],
                condition=~Q(version=0),
                name="trade_revised",
            ),
            models.Index(
                fields=["account", "executed_at"],
                condition=Q(from_file=True),
                name="trade_from_file",
            ),
            models.Index(fields=["account"], condition=Q(set_aside=True), name="trade_set_aside"),
        ]
        triggers = [
            pgtrigger.Protect(
                name="never_deleted",
                operation=pgtrigger.Delete,
                condition=pgtrigger.Q(old__from_file=False),
            ),
            pgtrigger.ReadOnly(name="only_superseded", exclude=["superseded", "set_aside"]),
        ]


class LedgerEntryQuerySet(models.QuerySet["LedgerEntry"]):
    def counted(self) -> "LedgerEntryQuerySet":
        """The entries that are not set aside. See set_aside.py."""
        return self.filter(set_aside=False)


class LedgerEntry(models.Model):
    account = bulk_key(Account, related_name="ledger_entries")
    evidence = bulk_key(Evidence, related_name="+")
    from_file = models.BooleanField(db_default=False)
    set_aside = models.BooleanField(db_default=False)  # counts in no check; see set_aside.py
    entry_id = models.CharField(db_collation="C")
    refid = models.CharField(db_collation="C")
    time = models.DateTimeField()
    position = models.IntegerField()  # rises with time within its file or reply; settles ties
    type = models.CharField()
    subtype = models.CharField()
    aclass = models.CharField()
    raw_asset = models.CharField()
    asset = models.CharField()
    wallet = models.CharField()
    amount = AmountField()
    fee = AmountField()
    balance = AmountField(null=True)
    extra = models.JSONField(null=True)

    objects = LedgerEntryQuerySet.as_manager()

    class Meta:
        constraints = [models.UniqueConstraint(fields=["entry_id", "account"], name="one_entry")]
        indexes = [
            models.Index(fields=["account", "time", "id"], name="entry_by_time"),
            models.Index(fields=["account", "asset", "wallet", "time"], name="entry_by_chain"),
            models.Index(fields=["refid"], name="entry_by_refid"),
            models.Index(fields=["account", "type", "subtype"], name="entry_by_type"),
            models.Index(
                fields=["account", "time"],
                condition=Q(from_file=True),
                name="entry_from_file",
            ),
        ]
        triggers = [
            pgtrigger.Protect(name="never_deleted", operation=pgtrigger.Delete),
            pgtrigger.Protect(
                name="only_outranked",
                operation=pgtrigger.Update,
                condition=pgtrigger.Condition(
                    (
                        "NOT OLD.from_file OR NEW.from_file AND to_jsonb(NEW) - 'set_aside' <>"
                        " to_jsonb(OLD) - 'set_aside'"
                    ),
                ),
            ),
        ]

    @property
    def type_is_known(self) -> bool:
        return self.type in KNOWN_LEDGER_TYPES


class Chain(models.Model):
    """An asset in a wallet that has ledger entries."""

    account = models.ForeignKey(Account, models.PROTECT, related_name="chains")
    asset = models.CharField()
    wallet = models.CharField()
    shown_decimals = models.IntegerField()
    from_file = models.BooleanField(db_default=False)  # Kraken has sent none of its entries

    class Meta:
        constraints = [
            models.UniqueConstraint(fields=["account", "asset", "wallet"], name="one_chain"),
        ]


class Balance(models.Model):
    """A balance from when it was first seen. It stands until the asset's next row."""

    account = models.ForeignKey(Account, models.PROTECT, related_name="balances")
    evidence = models.ForeignKey(Evidence, models.PROTECT, related_name="+")
    wallet = models.CharField()
    raw_asset = models.CharField()
    asset = models.CharField()
    balance = AmountField()
    available = AmountField()  # cash: the balance, less holds and credit that is in use
    credit = AmountField(db_default=0)  # the size of the credit line
    credit_used = AmountField(db_default=0)
    seen_at = models.DateTimeField()

    class Meta:
        indexes = [
            models.Index(fields=["account", "wallet", "asset", "-id"], name="balance_newest"),
        ]
        triggers = [append_only()]


class Position(models.Model):
    """A row of the Prime Balance stream, or with a limit, of the Exposure stream."""

    account = models.ForeignKey(Account, models.PROTECT, related_name="positions")
    stream = models.CharField()
    asset = models.CharField()
    amount = AmountField()
    available = AmountField(null=True)
    limit = AmountField(null=True)
    status = models.CharField(blank=True)
    seen_at = models.DateTimeField()

    class Meta:
        indexes = [
            models.Index(fields=["account", "stream", "asset", "-id"], name="position_latest"),
        ]
        triggers = [append_only()]


class Movement(models.Model):
    """Money that should show in the ledger under a refid.

    It is a deposit, a withdrawal, or a transfer that we made.

    A change of status is a new row.
    """

    account = models.ForeignKey(Account, models.PROTECT, related_name="movements")
    evidence = models.ForeignKey(Evidence, models.PROTECT, null=True, related_name="+")
    kind = models.CharField()
    refid = models.CharField()
    asset = models.CharField()
    amount = AmountField()  # positive to the firm
    fee = AmountField()
    status = models.CharField()  # pending, done or failed
    raw_status = models.CharField(blank=True)
    time = models.DateTimeField()
    seen_at = models.DateTimeField()

    class Meta:
        triggers = [append_only()]


class RecordConflict(models.Model):
    """An id that arrived again with other figures.

    Kraken's figures, or else the first, stay in their own table.
    """

    account = models.ForeignKey(Account, models.PROTECT, related_name="+")
    evidence = models.ForeignKey(Evidence, models.PROTECT, related_name="+")
    record_id = models.CharField()
    kept = models.JSONField()
    offered = models.JSONField()
    from_file = models.BooleanField(db_default=False)  # where the offered figures came from
    digest = models.CharField()
    seen_at = models.DateTimeField()

    class Meta:
        constraints = [
            models.UniqueConstraint(fields=["account", "record_id", "digest"], name="one_conflict"),
        ]
        triggers = [append_only()]


class Change(models.Model):
    """Something that the checks have yet to look at. An empty key stands for all of its topic."""

    class Topic(models.TextChoices):
        TRADE = "trade"
        ENTRY = "entry"
        BATCH = "batch"
        NAMING = "naming"  # the trades that a batch names
        BOOK = "book"
        MOVEMENT = "movement"
        CONFLICT = "conflict"
        EVERYTHING = "everything"

    account = models.ForeignKey(Account, models.PROTECT, related_name="+")
    topic = models.CharField(choices=Topic)
    key = models.CharField(blank=True)
