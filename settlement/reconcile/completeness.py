"""Late is not wrong: something absent is a break only once its source is complete for that time."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from django.db.models import Q

from accounts.models import Account
from settlement.mirror.models import Feed


@dataclass(frozen=True)
class Completeness:
    given: frozenset[str]
    polled: dict[str, tuple[datetime | None, datetime]] = field(default_factory=dict)  # from and until
    uploaded: dict[str, list[tuple[datetime, datetime]]] = field(default_factory=dict)  # periods, ends included
    final: bool = False  # nothing more is coming, as with files on the command line

    @classmethod
    def of_files(cls, sources: Iterable[str]) -> "Completeness":
        return cls(frozenset(sources), final=True)

    @classmethod
    def of_account(cls, account: Account) -> "Completeness":
        feeds: defaultdict[str, list[Feed]] = defaultdict(list)
        # A side wallet that Kraken refuses shows as such, and must not hide every other wallet's breaks.
        for feed in account.feeds.filter(Q(wallet="") | Q(refusal="")):
            feeds[feed.source].append(feed)
        polled = {}
        for source, wallets in feeds.items():
            ends = [feed.complete_until for feed in wallets if feed.complete_until]
            if len(ends) == len(wallets):
                polled[source] = (wallets[0].complete_from, min(ends))
        uploaded: defaultdict[str, list[tuple[datetime, datetime]]] = defaultdict(list)
        for source, start, end in account.coverage.order_by("start").values_list("source", "start", "end"):
            periods = uploaded[source]
            if periods and start - periods[-1][1] <= timedelta(microseconds=1):
                periods[-1] = periods[-1][0], max(periods[-1][1], end)
            else:
                periods.append((start, end))
        return cls(frozenset(polled) | frozenset(uploaded), polled, dict(uploaded))

    def ripe(self, now: datetime) -> Q:
        """The waiting breaks that have waited long enough."""
        if self.final:
            return Q()
        ripe = Q(awaits="")
        for source, periods in self.uploaded.items():
            for period in periods:
                ripe |= Q(awaits=source, occurred_at__range=period, ripe_at__lte=now)
        for source, (start, until) in self.polled.items():
            ripe |= Q(awaits=source, ripe_at__lte=until) & (Q(occurred_at__gte=start) if start else Q())
        return ripe
