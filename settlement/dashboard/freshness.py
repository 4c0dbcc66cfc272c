"""How fresh each of an account's feeds is."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from accounts.models import Account, Credential
from settlement.mirror.models import Feed, Source

# Several missed polls, so that one slow read raises no alarm.
STALE_AFTER: dict[str, timedelta] = {
    Source.PRIME_TRADES: timedelta(minutes=2),
    Source.BATCHES: timedelta(minutes=5),
    Source.BALANCES: timedelta(minutes=5),
    Source.LEDGER: timedelta(minutes=5),
    Source.SPOT_TRADES: timedelta(minutes=5),
    Source.DEPOSITS: timedelta(minutes=10),
    Source.WITHDRAWALS: timedelta(minutes=10),
}


@dataclass(frozen=True)
class Freshness:
    feed: Feed
    status: str  # fresh, stale, refused, not_read, or no_key where the account was connected without the stream

    @property
    def behind(self) -> bool:
        return self.status not in ("fresh", "no_key")


def freshness(accounts: list[Account], now: datetime) -> dict[Account, list[Freshness]]:
    """A feed that has never run is listed too. Of the others that are not polled, only refusals are."""
    stored = list(Feed.objects.filter(account__in=accounts).order_by("wallet"))
    keys = Credential.objects.filter(account__in=accounts, purpose=Credential.Purpose.PRIME_WS)
    streamed = set(keys.values_list("account", flat=True))
    return {
        account: [Freshness(feed, _status(feed, now, account.pk in streamed)) for feed in _feeds(account, stored)]
        for account in accounts
    }


def _feeds(account: Account, stored: list[Feed]) -> list[Feed]:
    own = [feed for feed in stored if feed.account_id == account.pk]
    polled = [[feed for feed in own if feed.source == source] or [Feed(source=source)] for source in STALE_AFTER]
    others = [feed for feed in own if feed.refusal and feed.source not in STALE_AFTER]
    return [feed for feeds in (*polled, others) for feed in feeds]


def _status(feed: Feed, now: datetime, streamed: bool) -> str:
    if feed.source == Source.PRIME_TRADES and not streamed:
        return "no_key"
    if feed.refusal:
        return "refused"
    if feed.complete_until is None:
        return "not_read"
    return "stale" if now - feed.complete_until > STALE_AFTER[feed.source] else "fresh"
