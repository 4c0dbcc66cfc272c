"""Late is not wrong: something absent is a break only once its source is complete for that time."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import NamedTuple

from django.db.models import BooleanField, Q
from django.db.models.expressions import RawSQL

from accounts.models import Account
from settlement.db import fetch
from settlement.mirror.models import Feed, Source
from settlement.mirror.set_aside import views
from settlement.reconcile.models import Kind

# each with the key that reads it
TRADE_SOURCES = {Source.PRIME_TRADES: "prime_ws", Source.SPOT_TRADES: "rest"}
# A book row that is dated after its own upload is due before its date.
_VOUCHED_TIME = (
    "CASE kind WHEN 'missing_at_kraken' THEN least(occurred_at, ripe_at) ELSE occurred_at END"
)
_NEVER = datetime.min.replace(tzinfo=UTC)


class Uploaded(NamedTuple):
    periods: str  # a PostgreSQL multirange, since books that are sent row by row make thousands
    until: datetime


@dataclass(frozen=True)
class Completeness:
    """Which sources an account has, and for what periods each of them is complete."""

    given: frozenset[str]
    # for each polled source, the start and the end of the period that has been read whole
    polled: dict[str, tuple[datetime | None, datetime]] = field(default_factory=dict)
    uploaded: dict[str, Uploaded] = field(default_factory=dict)
    # trade sources that are set up, even if never read whole
    expected: frozenset[str] = frozenset()
    final: bool = False  # nothing more is coming, as with files on the command line
    live: frozenset[str] = frozenset()  # polled sources that Kraken still serves
    rereading: frozenset[str] = frozenset()  # sources with a window that is open, or asked for
    # as `mirror.set_aside.views` gives them
    served: dict[str, datetime | None] = field(default_factory=dict)

    @classmethod
    def of_files(cls, sources: Iterable[str]) -> "Completeness":
        return cls(frozenset(sources), final=True)

    @classmethod
    def of_account(cls, account: Account) -> "Completeness":
        feeds: defaultdict[str, list[Feed]] = defaultdict(list)
        # A side wallet that Kraken refuses shows as such, and must not hide every other wallet's
        # breaks.
        for feed in account.feeds.filter(Q(wallet="") | Q(refusal="")):
            feeds[feed.source].append(feed)
        polled = {}
        for source, wallets in feeds.items():
            ends = [feed.complete_until for feed in wallets if feed.complete_until]
            if len(ends) == len(wallets):
                polled[source] = (wallets[0].complete_from, min(ends))
        rows = fetch(
            """SELECT source, range_agg(tstzrange(start, "end", '[]'))::text, max("end")
            FROM mirror_coverage WHERE account_id = %(account)s GROUP BY source""",
            {"account": account.pk},
        )
        uploaded = {source: Uploaded(periods, until) for source, periods, until in rows}
        keys = set(account.credentials.values_list("purpose", flat=True))
        expected = frozenset(  # Kraken's refusal must not hide breaks for ever
            source
            for source, key in TRADE_SOURCES.items()
            if key in keys and not any(feed.refusal for feed in feeds[source])
        )
        live = frozenset(
            source
            for source in polled
            if not any(feed.refusal for feed in feeds[source])
            and (source in expected or source not in TRADE_SOURCES)
        )
        rereading = frozenset(
            source
            for source in live
            if any(feed.reread_from or feed.window_end for feed in feeds[source])
        )
        given, served = frozenset(polled) | frozenset(uploaded), views(account) if uploaded else {}
        return cls(given, polled, uploaded, expected, live=live, rereading=rereading, served=served)

    @property
    def trade_sources(self) -> list[str]:
        """Those that may yet supply a trade, the furthest behind first."""
        return sorted(
            (source for source in TRADE_SOURCES if source in self.given | self.expected),
            key=self._reach,
        )

    def due(self, now: datetime) -> Q:
        """The waiting breaks that have waited long enough."""
        if self.final:
            return Q()
        due = Q(awaits="")
        for source in sorted(self.given):
            due |= Q(awaits=source) & self._vouched_for(source, now) & ~Q(kind=Kind.RECORD_CONFLICT)
        # Only Kraken can tell against a file, and only once it has been asked again.
        for source in sorted(self.live - self.rereading):
            due |= Q(kind=Kind.RECORD_CONFLICT, awaits=source, ripe_at__lte=self.polled[source][1])
        # A booked trade may come from any trade source, and which of them is behind changes while
        # it waits.
        unknown_trade = Q(kind=Kind.MISSING_AT_KRAKEN)
        return due & ~unknown_trade | Q(
            unknown_trade,
            *(self._vouched_for(one, now) for one in self.trade_sources),
        )

    def _vouched_for(self, source: str, now: datetime) -> Q:
        vouched = Q(pk=None)
        if source in self.uploaded:
            within = RawSQL(
                f"{_VOUCHED_TIME} <@ %s::tstzmultirange",
                [self.uploaded[source].periods],
                BooleanField(),
            )
            vouched |= Q(within, self._beyond_feed(source), ripe_at__lte=now)
        if source in self.polled:
            start, until = self.polled[source]
            vouched |= Q(ripe_at__lte=until) & (Q(occurred_at__gte=start) if start else Q())
        return vouched

    def _beyond_feed(self, source: str) -> Q:
        """A file vouches only for times that Kraken's own feed will not reach."""
        if source not in self.served:
            return Q()
        start = self.served[source]
        return Q(occurred_at__lt=start) if start else Q(pk=None)

    def _reach(self, source: str) -> datetime:
        return max(
            (ends[source][1] for ends in (self.polled, self.uploaded) if source in ends),
            default=_NEVER,
        )
