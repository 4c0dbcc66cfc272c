"""How fresh each of an account's feeds is."""

from collections.abc import Iterable
from datetime import datetime, timedelta

from django.db.models import Case, Exists, OuterRef, Q, QuerySet, Value, When
from django.utils import timezone

from accounts.models import Account, Credential, Lockout
from settlement.events.outbox import emit
from settlement.mirror.models import Feed, Source

STATES = ("fresh", "stale", "refused", "unread", "no_key")
FIRST_READ_WITHIN = timedelta(minutes=30)
# Several missed polls, so that one slow read raises no alarm.
STALE_AFTER: dict[str, timedelta] = {
    Source.PRIME_TRADES: timedelta(minutes=2),
    **dict.fromkeys(
        (Source.BATCHES, Source.BALANCES, Source.LEDGER, Source.SPOT_TRADES),
        timedelta(minutes=5),
    ),
    **dict.fromkeys((Source.DEPOSITS, Source.WITHDRAWALS), timedelta(minutes=10)),
}


def feeds_with_state(accounts: Iterable[Account], now: datetime) -> QuerySet[Feed]:
    """The feeds that people watch, and any other that Kraken refuses, each with its `state`."""
    late = Q()
    for source, allowed in STALE_AFTER.items():
        late |= Q(source=source, complete_until__lt=now - allowed)
    stream_key = Credential.objects.filter(
        account=OuterRef("account"),
        purpose=Credential.Purpose.PRIME_WS,
    )
    state = Case(
        When(~Exists(stream_key), source=Source.PRIME_TRADES, then=Value("no_key")),
        When(~Q(refusal=""), then=Value("refused")),
        When(complete_until=None, then=Value("unread")),
        When(late, then=Value("stale")),
        default=Value("fresh"),
    )
    feeds = Feed.objects.filter(Q(source__in=STALE_AFTER) | ~Q(refusal=""), account__in=accounts)
    return feeds.exclude(refusal=Feed.CLOSED).annotate(state=state).select_related("backfill")


def announce_stale(account: Account) -> None:
    """One event per outage, however many feeds it stops.

    A pause and a lockout have events of their own.
    """
    now = timezone.now()
    behind = Q(state="stale")
    if now - account.created_at > FIRST_READ_WITHIN:
        # the others can take long to read whole
        behind |= Q(state="unread", source=Source.BALANCES)
    stale = list(feeds_with_state([account], now).filter(behind))
    # After downtime of our own, the polls get their chance first.
    watching = account.jobs.filter(kind="mirror.watch", succeeded_at__gt=now - timedelta(minutes=3))
    if not stale or account.paused_reason or not watching.exists():
        return
    if Lockout.objects.filter(until__gt=now - timedelta(minutes=3)).exists():
        return
    since = min(feed.complete_until or account.created_at for feed in stale)
    if not account.events.filter(type="feed.stale", at__gt=since).exists():
        names = ", ".join(dict.fromkeys(feed.get_source_display() for feed in stale))
        summary = f"{account.name} is stale. Not read since {since:%Y-%m-%d %H:%M} UTC: {names}."
        sources = sorted({feed.source for feed in stale})
        emit(account, "feed.stale", summary, subject=f"account:{account.slug}", sources=sources)
