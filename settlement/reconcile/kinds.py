"""The kinds of break, with one record for each.

To add a kind, add a member to `Kind`, yield it from a check, and run `makemigrations`, because the
column lists its choices. `Traits` has no defaults, so that no question about a kind is overlooked.
The API, the dashboard's filters and the statements take the codes and the labels from here.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import TYPE_CHECKING

from django.db import models


class StopsPayment(Enum):
    """Whether a difference of this kind stops a batch's legs from being paid automatically.

    A leg that is not proven is never paid automatically, whatever its breaks say.
    """

    # Yes, while the data disagrees, if the break's `refs` name a trade or an order of the batch.
    IF_ON_ITS_TRADES = auto()
    # The payment's own checks read the fact from the mirror, and do not wait for the break.
    READ_DIRECTLY = auto()
    NEVER = auto()


class About(Enum):
    """What a break concerns, where that changes how the break is treated."""

    # What a trade or a transfer says that the ledger must show. An uploaded entry can turn one such
    # break into another, so those with the same subject share their age.
    LEDGER_CLAIM = auto()
    # An asset's ledger at one moment. It is listed with each batch that was settling that asset.
    ASSET_LEDGER = auto()
    # An asset as a whole, and no single record. If the break returns, its age starts again.
    BALANCE = auto()
    # A trade that we held when the break opened. Only a revision of that trade can move the break.
    HELD_TRADE = auto()
    OTHER = auto()


class ValuedBy(Enum):
    """How the money at stake is measured. That value sets the severity."""

    # The whole trade if the figures show one, and otherwise the break's `difference`.
    DIFFERENCE = auto()
    # The same, but with no `difference` the figures have a row per asset, of about equal worth.
    ASSET_ROWS = auto()
    # Both sides have the trade, so only the largest difference between them is at stake.
    CHANGED_FIGURES = auto()


class NoRule(Enum):
    """The cause of a kind that has no rule to look for one."""

    SELF_EVIDENT = auto()  # the break's summary is its cause
    UNKNOWN = auto()


class News(Enum):
    """New data after which an open break's cause and value are worked out again."""

    BATCH = auto()  # any change to a batch
    EARLIER_TRADE = auto()  # a trade from before the break, or from just after it
    FIRST_PRICE = auto()  # a trade in the asset of a break that has no value yet
    NEARBY_ENTRY = auto()  # a ledger entry close in time to the break
    MANY_ENTRIES = auto()  # more ledger entries than a run tracks one by one


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What the rest of the service needs to know about a kind of break."""

    label: str
    about: About
    stops_payment: StopsPayment
    # If true, its severity is at least high, and one person cannot resolve it even for a while.
    may_be_wrong_payment: bool
    # If true, one person may close it for good, with the reason `record_only`.
    never_about_money: bool
    valued_by: ValuedBy
    # A rule in reconcile/causes/, as "module.Class", or else a member of `NoRule`.
    cause: str | NoRule
    # The codes of the kinds whose breaks may explain this one when they open, move or close.
    explained_by: tuple[str, ...]
    reassessed_after: tuple[News, ...]
    # The function in breaks/lost_evidence.py that keeps the break open when one side can no longer
    # be read. None if that cannot happen, or if the check judges its own breaks.
    lost_evidence: str | None


_LEDGER_KINDS = ("ledger_missing", "ledger_unexplained", "ledger_gap")
_LEDGER_NEWS = (News.FIRST_PRICE, News.NEARBY_ENTRY, News.MANY_ENTRIES)


class Kind(models.TextChoices):
    """Each member is the code that is stored with a break, and the kind's record."""

    traits: Traits

    # Hidden from mypy, which would take the look-up `Kind("overdue")` for a call of this method.
    if not TYPE_CHECKING:

        def __new__(cls, code: str, traits: Traits) -> "Kind":
            kind = str.__new__(cls, code)
            kind._value_ = code
            kind.traits = traits
            return kind

    @property
    def label(self) -> str:
        return self.traits.label

    BATCH_TRADE_MISSING = (
        "batch_trade_missing",
        Traits(
            label="Batch trade not held",
            about=About.OTHER,
            stops_payment=StopsPayment.READ_DIRECTLY,
            may_be_wrong_payment=False,
            never_about_money=False,
            valued_by=ValuedBy.DIFFERENCE,
            cause=NoRule.UNKNOWN,
            explained_by=(),
            reassessed_after=(),
            lost_evidence="unheld_trades",
        ),
    )
    BATCH_COUNT = (
        "batch_count",
        Traits(
            label="Trade count differs",
            about=About.OTHER,
            stops_payment=StopsPayment.IF_ON_ITS_TRADES,
            may_be_wrong_payment=False,
            never_about_money=True,
            valued_by=ValuedBy.DIFFERENCE,
            cause=NoRule.UNKNOWN,
            explained_by=(),
            reassessed_after=(),
            lost_evidence=None,
        ),
    )
    TRADE_UNBATCHED = (
        "trade_unbatched",
        Traits(
            label="Trade in no batch",
            about=About.OTHER,
            stops_payment=StopsPayment.NEVER,
            may_be_wrong_payment=False,
            never_about_money=False,
            valued_by=ValuedBy.DIFFERENCE,
            cause=NoRule.UNKNOWN,
            explained_by=(),
            reassessed_after=(),
            lost_evidence=None,
        ),
    )
    TRADE_BATCHED_TWICE = (
        "trade_batched_twice",
        Traits(
            label="Trade batched twice",
            about=About.OTHER,
            stops_payment=StopsPayment.IF_ON_ITS_TRADES,
            may_be_wrong_payment=False,
            never_about_money=False,
            valued_by=ValuedBy.DIFFERENCE,
            cause=NoRule.SELF_EVIDENT,
            explained_by=(),
            reassessed_after=(),
            lost_evidence=None,
        ),
    )
    TRADE_CHANGED = (
        "trade_changed",
        Traits(
            label="Batched trade changed",
            about=About.OTHER,
            stops_payment=StopsPayment.READ_DIRECTLY,
            may_be_wrong_payment=False,
            never_about_money=False,
            valued_by=ValuedBy.CHANGED_FIGURES,
            cause=NoRule.SELF_EVIDENT,
            explained_by=(),
            reassessed_after=(),
            lost_evidence=None,
        ),
    )
    LEG_MISMATCH = (
        "leg_mismatch",
        Traits(
            label="Leg differs from trades",
            about=About.OTHER,
            stops_payment=StopsPayment.IF_ON_ITS_TRADES,
            may_be_wrong_payment=True,
            never_about_money=False,
            valued_by=ValuedBy.DIFFERENCE,
            cause="legs.LegRule",
            explained_by=(),
            reassessed_after=(News.EARLIER_TRADE,),
            lost_evidence="unproven_legs",
        ),
    )
    TRANSFER_MISMATCH = (
        "transfer_mismatch",
        Traits(
            label="Transfers differ from leg",
            about=About.OTHER,
            stops_payment=StopsPayment.IF_ON_ITS_TRADES,
            may_be_wrong_payment=False,
            never_about_money=False,
            valued_by=ValuedBy.DIFFERENCE,
            cause="legs.TransferRule",
            explained_by=(),
            reassessed_after=(News.BATCH,),
            lost_evidence=None,
        ),
    )
    LEDGER_MISSING = (
        "ledger_missing",
        Traits(
            label="Missing from ledger",
            about=About.LEDGER_CLAIM,
            stops_payment=StopsPayment.IF_ON_ITS_TRADES,
            may_be_wrong_payment=False,
            never_about_money=False,
            valued_by=ValuedBy.ASSET_ROWS,
            cause="ledger.MissingRule",
            explained_by=_LEDGER_KINDS,
            reassessed_after=_LEDGER_NEWS,
            lost_evidence=None,
        ),
    )
    LEDGER_MISMATCH = (
        "ledger_mismatch",
        Traits(
            label="Ledger differs",
            about=About.LEDGER_CLAIM,
            stops_payment=StopsPayment.IF_ON_ITS_TRADES,
            may_be_wrong_payment=False,
            never_about_money=False,
            valued_by=ValuedBy.DIFFERENCE,
            cause="ledger.MismatchRule",
            explained_by=(),
            reassessed_after=(News.FIRST_PRICE, News.MANY_ENTRIES),
            lost_evidence=None,
        ),
    )
    LEDGER_UNEXPLAINED = (
        "ledger_unexplained",
        Traits(
            label="Unexplained ledger entry",
            about=About.ASSET_LEDGER,
            stops_payment=StopsPayment.IF_ON_ITS_TRADES,
            may_be_wrong_payment=False,
            never_about_money=False,
            valued_by=ValuedBy.ASSET_ROWS,
            cause="ledger.UnexplainedRule",
            explained_by=_LEDGER_KINDS,
            reassessed_after=_LEDGER_NEWS,
            lost_evidence="unread_batches",
        ),
    )
    LEDGER_GAP = (
        "ledger_gap",
        Traits(
            label="Gap in ledger",
            about=About.ASSET_LEDGER,
            stops_payment=StopsPayment.IF_ON_ITS_TRADES,
            may_be_wrong_payment=False,
            never_about_money=False,
            valued_by=ValuedBy.DIFFERENCE,
            cause="ledger.GapRule",
            explained_by=_LEDGER_KINDS,
            reassessed_after=_LEDGER_NEWS,
            lost_evidence=None,
        ),
    )
    BALANCE_MISMATCH = (
        "balance_mismatch",
        Traits(
            label="Balance differs from ledger",
            about=About.BALANCE,
            stops_payment=StopsPayment.IF_ON_ITS_TRADES,
            may_be_wrong_payment=False,
            never_about_money=False,
            valued_by=ValuedBy.DIFFERENCE,
            cause=NoRule.UNKNOWN,
            explained_by=(),
            reassessed_after=(News.FIRST_PRICE,),
            lost_evidence="refused_wallets",
        ),
    )
    RECORD_CONFLICT = (
        "record_conflict",
        Traits(
            label="Conflicting records",
            about=About.OTHER,
            stops_payment=StopsPayment.IF_ON_ITS_TRADES,
            may_be_wrong_payment=False,
            never_about_money=False,
            valued_by=ValuedBy.DIFFERENCE,
            cause=NoRule.UNKNOWN,
            explained_by=(),
            reassessed_after=(),
            lost_evidence=None,
        ),
    )
    MISSING_IN_BOOKS = (
        "missing_in_books",
        Traits(
            label="Missing in books",
            about=About.HELD_TRADE,
            stops_payment=StopsPayment.IF_ON_ITS_TRADES,
            may_be_wrong_payment=False,
            never_about_money=False,
            valued_by=ValuedBy.DIFFERENCE,
            cause="books.UnmatchedRule",
            explained_by=("missing_at_kraken",),
            reassessed_after=(),
            lost_evidence=None,
        ),
    )
    MISSING_AT_KRAKEN = (
        "missing_at_kraken",
        Traits(
            label="Missing at Kraken",
            about=About.OTHER,
            stops_payment=StopsPayment.IF_ON_ITS_TRADES,
            may_be_wrong_payment=False,
            never_about_money=False,
            valued_by=ValuedBy.DIFFERENCE,
            cause="books.UnmatchedRule",
            explained_by=("missing_in_books",),
            reassessed_after=(),
            lost_evidence=None,
        ),
    )
    BOOK_MISMATCH = (
        "book_mismatch",
        Traits(
            label="Books differ",
            about=About.HELD_TRADE,
            stops_payment=StopsPayment.IF_ON_ITS_TRADES,
            may_be_wrong_payment=False,
            never_about_money=False,
            valued_by=ValuedBy.CHANGED_FIGURES,
            cause="books.MismatchRule",
            explained_by=(),
            reassessed_after=(),
            lost_evidence=None,
        ),
    )
    BOOK_DUPLICATE = (
        "book_duplicate",
        Traits(
            label="Booked twice",
            about=About.HELD_TRADE,
            stops_payment=StopsPayment.IF_ON_ITS_TRADES,
            may_be_wrong_payment=False,
            never_about_money=False,
            valued_by=ValuedBy.DIFFERENCE,
            cause=NoRule.SELF_EVIDENT,
            explained_by=(),
            reassessed_after=(),
            lost_evidence=None,
        ),
    )
    OVERDUE = (
        "overdue",
        Traits(
            label="Overdue",
            about=About.OTHER,
            stops_payment=StopsPayment.IF_ON_ITS_TRADES,
            may_be_wrong_payment=False,
            never_about_money=False,
            valued_by=ValuedBy.DIFFERENCE,
            cause=NoRule.SELF_EVIDENT,
            explained_by=(),
            reassessed_after=(),
            lost_evidence=None,
        ),
    )


def kinds_where(test: Callable[[Traits], bool]) -> list[Kind]:
    return [kind for kind in Kind if test(kind.traits)]


def kinds_about(about: About) -> list[Kind]:
    return kinds_where(lambda traits: traits.about is about)


def kinds_reassessed_after(news: News) -> list[Kind]:
    return kinds_where(lambda traits: news in traits.reassessed_after)
