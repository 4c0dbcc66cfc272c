"""The simulation's own notes: what neither Kraken's record nor the database can show at the end of
a day.

Times are Unix seconds on the true clock, unless they are named as the host's. `humans` is always a
set of real people, whichever logins they used.
"""

from dataclasses import dataclass, field
from datetime import time
from decimal import Decimal

GRACE_SECONDS = 300
DAY_SECONDS = 86400
REPRIEVE_SECONDS = 3 * DAY_SECONDS  # for how long one person may set a break aside


@dataclass(frozen=True)
class Glimpse:
    """What there was to know at one moment."""

    cash: dict[str, Decimal]  # at Kraken, by asset
    trades: set[tuple[str, int]]  # the ids and revisions that Kraken had told the service
    entries: set[str]  # the ledger entries likewise


@dataclass(frozen=True)
class Request:
    humans: set[str]
    overriding: bool
    glimpse: Glimpse


@dataclass(frozen=True)
class Approval:
    humans: set[str]
    time: float
    host_time: float
    warnings: set[str]  # those that the service showed


@dataclass(frozen=True)
class Sending:
    """A call to pay a leg, whether or not Kraken accepted it."""

    time: float
    host_time: float
    instructions: list[int]  # those that were marked as being sent
    stopped_by: set[str]
    glimpse: Glimpse


@dataclass(frozen=True)
class Controls:
    since: float
    humans: set[str]
    policy: dict
    terms: dict


@dataclass(frozen=True)
class Schedule:
    since: float
    asset_kind: str
    enabled: bool
    cut_offs: list[time]  # in UTC
    catch_up_minutes: int
    settle_within_minutes: int
    warn_before_minutes: int


@dataclass(frozen=True)
class Announcement:
    time: float
    type: str
    data: dict


@dataclass(frozen=True)
class BookError:
    kind: str  # a wrong "fee" or "amount", or a row that is "missing" or "extra"
    names: frozenset[str]  # the row's ref and its trade id


@dataclass
class BooksUpload:
    right: bool  # if not, it has every one of the day's book errors
    ignored: set[str]  # columns
    withdrawn: bool = False


@dataclass
class Facts:
    # Kraken's side.
    hidden: set[str] = field(default_factory=set)  # trades that are still off the stream
    ever_hidden: set[str] = field(default_factory=set)
    past_grace: set[str] = field(default_factory=set)  # keys of breaks.EXCUSED
    # of ledger rows that were later than the grace
    overdue_refids: set[str] = field(default_factory=set)

    # What people did. Requests and approvals are by instruction, and write-offs by break.
    requests: dict[int, Request] = field(default_factory=dict)
    approvals: dict[int, list[Approval]] = field(default_factory=dict)
    controls: list[Controls] = field(default_factory=list)
    schedules: list[Schedule] = field(default_factory=list)
    write_offs: dict[int, set[str]] = field(default_factory=dict)  # the humans who asked and agreed
    # when each was first resolved, by the host's clock
    set_aside_at: dict[int, float] = field(default_factory=dict)
    # "a halt" and "observe mode", while they last
    stopped_by: set[str] = field(default_factory=set)
    left: set[tuple[str, str]] = field(default_factory=set)  # legs that people chose not to pay
    new_keys: int = 0  # how often a key was offered to the service

    # Files.
    book_errors: list[BookError] = field(default_factory=list)
    books: dict[int, BooksUpload] = field(default_factory=dict)  # by import, oldest first
    matched_by_hand: set[str] = field(default_factory=set)  # refs and trade ids
    forged: set[str] = field(default_factory=set)  # ids of Kraken's records

    # What the service did, and what befell its host.
    sendings: list[Sending] = field(default_factory=list)
    announcements: dict[int, Announcement] = field(default_factory=dict)  # by event
    mirrored_at: dict[str, float] = field(default_factory=dict)  # by batch
    outages: list[tuple[float, float]] = field(default_factory=list)  # no job ran
    # since, until, and seconds ahead
    wrong_clocks: list[tuple[float, float, float]] = field(default_factory=list)
    ended_at: float = 0
