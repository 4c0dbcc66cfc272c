"""Late is not wrong: something absent is a break only once its source is complete for that time."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime

from django.db.models import Exists, OuterRef, Q

from accounts.models import Account
from settlement.mirror.models import Coverage, Feed


@dataclass(frozen=True)
class Completeness:
    given: frozenset[str]
    polled: dict[str, tuple[datetime | None, datetime]] = field(default_factory=dict)  # from and until
    last_upload: int = 0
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
        uploads = dict(account.coverage.order_by("source", "-id").distinct("source").values_list("source", "id"))
        return cls(frozenset(polled) | frozenset(uploads), polled, max(uploads.values(), default=0))

    def ripe(self, now: datetime) -> Q:
        """The waiting breaks that have waited long enough."""
        if self.final:
            return Q()
        uploaded = Coverage.objects.filter(
            account=OuterRef("account"),
            source=OuterRef("awaits"),
            start__lte=OuterRef("occurred_at"),
            end__gte=OuterRef("occurred_at"),
            pk__lte=self.last_upload,  # a later upload's rows have not been checked yet
        )
        ripe = Q(awaits="") | Q(Exists(uploaded), ripe_at__lte=now)
        for source, (start, until) in self.polled.items():
            ripe |= Q(awaits=source, ripe_at__lte=until) & (Q(occurred_at__gte=start) if start else Q())
        return ripe
