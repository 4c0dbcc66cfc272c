"""Reading a source window by window.

A feed's cursor moves only when its window has been read whole.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta

from django.conf import settings
from django.db import transaction
from django.db.models import Value
from django.db.models.functions import Least
from django.utils import timezone

from accounts.models import Account
from kraken_gateway.errors import KeyRejected, Refused
from kraken_gateway.records import MAIN_WALLET
from kraken_gateway.rest import Client
from settlement.events.outbox import emit
from settlement.jobs.queue import wake
from settlement.jobs.registry import Postpone
from settlement.mirror.changes import record_changes
from settlement.mirror.models import Change, Feed, Source
from settlement.mirror.set_aside import has_uploaded_records

PAGES_PER_RUN = 20  # then the job queues again, behind other accounts' work
RETRY_REFUSED = timedelta(minutes=15)
_WINDOW = ["window_start", "window_end", "cursor"]
_JOBS = {Source.LEDGER: "mirror.ledger", Source.SPOT_TRADES: "mirror.spot_trades"}


def feed_for(account: Account | None, source: Source, wallet: str = "") -> Feed:
    return Feed.objects.get_or_create(account=account, source=source, wallet=wallet)[0]


def wallet_name(feed: Feed) -> str:
    return f"wallet / {feed.wallet}" if feed.wallet else MAIN_WALLET


def read_window(
    feed: Feed,
    read_page: Callable[[Feed], str | None],
    *,
    overlap: timedelta | None = None,
    kraken: Client | None = None,
) -> None:
    """Read from the feed's cursor to now.

    `read_page` stores the window's page and returns the next cursor.

    Kraken pages backwards from a fixed end, and rows can appear late, so each window overlaps the
    last. If our clock runs fast, the window ends in Kraken's future. The feed is then complete only
    up to Kraken's own time.
    """
    if feed.window_end is None:
        open_window(feed, overlap or timedelta(seconds=settings.POLL_OVERLAP_SECONDS))
    for _ in range(PAGES_PER_RUN):
        try:
            feed.cursor = read_page(feed)
        except Refused as error:
            if feed.cursor is None or isinstance(error, KeyRejected):
                raise
            feed.cursor = None  # it may have expired: start the window again
        else:
            if feed.cursor is None:
                assert feed.window_end is not None
                read_until = feed.window_end - timedelta(seconds=1)
                close_window(feed, min(read_until, (kraken and kraken.served_at) or read_until))
                return
        feed.save(update_fields=["cursor"])
    raise Postpone(timezone.now(), "More pages are waiting.")


def mark_complete(feed: Feed, until: datetime) -> None:
    """Call only after the rows up to that time have committed."""
    first, was_refused = feed.complete_until is None, bool(feed.refusal)
    feed.complete_until, feed.refusal = until, ""
    feed.save(update_fields=["complete_until", "refusal"])
    if first and feed.account:
        wake(feed.account, "reconcile.run")
    if feed.account and (first or was_refused) and has_uploaded_records(feed.account):
        # the feed can now tell against what only a file shows
        record_changes(feed.account, Change.Topic.CONFLICT)


def ask_reread(account: Account, source: Source, since: datetime) -> None:
    """Have the feed read again from this time, to find rows too late for its usual overlap."""
    feeds = Feed.objects.filter(account=account, source=source)
    feeds.update(reread_from=Least("reread_from", Value(since)))
    if source in _JOBS:
        wake(account, _JOBS[source])


@contextmanager
def refusals_shown(feed: Feed) -> Iterator[None]:
    """A refusal disables this feed alone, visibly, until it is tried again."""
    try:
        yield
    except KeyRejected:
        raise
    except Refused as error:
        show_refusal(feed, str(error))


@transaction.atomic
def show_refusal(feed: Feed, reason: str) -> None:
    if feed.account and feed.refusal != reason:
        summary = f"Kraken refuses {feed.account.name} its {feed.get_source_display()}: {reason}"
        emit(
            feed.account,
            "feed.refused",
            summary,
            subject=f"feed:{feed.source}",
            source=feed.source,
            reason=reason,
        )
    feed.refusal = reason
    feed.save(update_fields=["refusal"])


def next_poll(*feeds: Feed) -> datetime | None:
    """Much later, if Kraken refuses every one of these feeds."""
    return timezone.now() + RETRY_REFUSED if all(feed.refusal for feed in feeds) else None


@transaction.atomic
def open_window(feed: Feed, overlap: timedelta) -> None:
    """It reaches back as far as was asked, or as a window that was never finished."""
    asked = Feed.objects.select_for_update().get(pk=feed.pk).reread_from
    if feed.complete_until:
        reached = min(feed.complete_until, timezone.now())  # the clock may have stepped back
        feed.window_start = min(filter(None, (reached - overlap, asked, feed.window_start)))
    # Kraken takes whole seconds. Rounding up takes in the rows of the current one.
    feed.window_end = timezone.now().replace(microsecond=0) + timedelta(seconds=1)
    feed.cursor = feed.reread_from = None
    feed.save(update_fields=[*_WINDOW, "reread_from"])


@transaction.atomic
def close_window(feed: Feed, complete_until: datetime) -> None:
    mark_complete(feed, complete_until)
    feed.window_start = feed.window_end = feed.cursor = None
    feed.save(update_fields=_WINDOW)
