"""What a check is given, and what it gives back."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

from django.db.models import Q, QuerySet

from accounts.models import Account
from accounts.terms import Terms
from settlement.mirror.models import Change
from settlement.mirror.reference import Precision
from settlement.reconcile.completeness import Completeness
from settlement.reconcile.models import Break, Kind

Figure = Decimal | str | int | None


@dataclass(frozen=True, kw_only=True, slots=True)
class Finding:
    """One difference that a check sees in this run. It is stored as a break."""

    kind: Kind
    subject: str  # what the check was looking at
    part: str = ""  # tells apart several findings of one kind, subject and asset
    asset: str = ""
    difference: Decimal | None = None
    refs: Sequence[str]
    batch: str = ""
    summary: str
    sides: tuple[str, str]  # where the expected and the found figures come from
    figures: Sequence[tuple[str, Figure, Figure]]  # label, expected, found
    # not among the figures, but a decision lapses when these change too
    also_decisive: Sequence[Figure] = ()
    lacks_figure: bool = False  # a figure that differed earlier can no longer be compared
    occurred_at: datetime
    late_from: datetime | None = None  # when the grace starts, if that is before `occurred_at`
    awaits: str = ""  # for something absent: the source that may yet supply it
    graced: bool = True  # False waits only for the read that is under way
    drifts: bool = False  # both sides move in normal use, so only the difference identifies it
    # Breaks that share one of these records share their age, and the one period for which a person
    # may resolve them while the data still disagrees.
    involves: Sequence[str] = ()


class State(StrEnum):
    AGREES = "agrees"  # the same figures were compared again, and agree
    REPLACED = "replaced"  # another break holds the difference now
    NOT_COMPARED = "not_compared"  # the break stays, until a second person accepts that
    UNDECIDED = "undecided"  # the data moved during the check, so the next run decides


class Verdict(NamedTuple):
    """What became of a break that its check no longer finds."""

    state: State
    text: str = ""  # for the break's history
    evidence_id: int | None = None  # the books that agree
    removed_by: str = ""  # the last person who changed what the break rested on
    hands: Sequence[int] = ()  # of everyone who did
    trade_ids: Sequence[str] = ()  # that the books were compared with
    # the trades that its rows have gone to, which it was not about
    redirected_to: Sequence[str] = ()


Verdicts = Iterable[tuple[int, Verdict]]  # by the break's id


@dataclass(frozen=True)
class Outcome:
    """What one check gives back: its findings, and which of its breaks it looked at again."""

    findings: Iterable[Finding]
    # the check's breaks that were looked at again; those not found are judged
    scope: Q = field(default_factory=Q)
    judge: Callable[[QuerySet[Break]], Verdicts] | None = None  # gives a verdict on each of those
    watched: Q | None = None  # closed breaks to judge again, since what closed them may have gone
    book_change: int = 0  # the id of the last change to the books before the check


@dataclass(frozen=True)
class Context:
    """What every check is given: the account, the time, and what is new since the last run."""

    account: Account
    now: datetime
    completeness: Completeness
    changes: Mapping[str, set[str] | None]  # per topic, the keys that are new; None for all

    @cached_property
    def terms(self) -> Terms:
        return self.account.terms

    @cached_property
    def precision(self) -> Precision:
        return Precision(self.account)

    def given(self, *sources: str) -> bool:
        """A check runs only when both its sides are given."""
        return self.completeness.given.issuperset(sources)

    def changed(self, topic: Change.Topic) -> set[str] | None:
        """The topic's keys to look at again; None for all of them."""
        return None if Change.Topic.EVERYTHING in self.changes else self.changes.get(topic, set())

    def touched(self, *topics: Change.Topic) -> bool:
        return any(self.changed(topic) != set() for topic in topics)


# Returns None when it has nothing new to look at.
Check = Callable[[Context], Outcome | None]


def among(keys: set[str] | None) -> Q:
    return Q() if keys is None else Q(subject__in=keys)


def only(column: str, keys: set[str] | None) -> str:
    """A SQL condition for the query parameter `keys`."""
    return "true" if keys is None else f"{column} = ANY(%(keys)s)"
