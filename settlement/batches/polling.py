"""Finding batches, wherever they were made, and following each until it completes."""

from datetime import datetime, timedelta

from django.db import transaction
from django.utils import timezone

from accounts.models import Account
from kraken_gateway.errors import KeyRejected, Refused
from settlement.batches.models import Batch
from settlement.batches.storing import store_listed, store_read
from settlement.jobs.queue import wake
from settlement.mirror.connection import Kraken
from settlement.mirror.evidence import keep_reply
from settlement.mirror.feeds import feed_for, mark_complete, next_poll, read_window, refusals_shown, show_refusal
from settlement.mirror.models import Feed, Source
from settlement.mirror.polling import await_reference
from settlement.mirror.turns import BACKGROUND, SETTLEMENT

FOLLOW_EVERY = timedelta(seconds=5)
PAST_PER_RUN = 20


def list_batches(account: Account) -> datetime | None:
    def read_page(feed: Feed) -> str | None:
        reply = kraken.list_batches(
            created_after=feed.window_start, until=feed.window_end, offset=int(feed.cursor or 0)
        )
        with transaction.atomic():
            evidence = keep_reply(account, reply)
            for record in reply.value.rows:
                store_listed(account, record, evidence)
        return reply.value.next

    await_reference()
    feed = feed_for(account, Source.BATCH_LIST)
    with Kraken(account, SETTLEMENT) as kraken, refusals_shown(feed):
        read_window(feed, read_page, overlap=timedelta(days=3))
        if not account.batches.filter(needs_read=True).exists():  # else following them moves the feed
            wake(account, "batches.follow")
    return next_poll(feed)


def follow_batches(account: Account) -> datetime | None:
    """Read each active batch, then fill in past ones as the budget allows."""
    began_at = timezone.now()
    listed_until = feed_for(account, Source.BATCH_LIST).complete_until
    feed = feed_for(account, Source.BATCHES)
    unread = account.batches.filter(needs_read=True).order_by("-created_at")
    active = list(unread.exclude(status="completed"))
    past = list(unread.filter(status="completed")[: PAST_PER_RUN + 1])
    refusals = []
    for batch in active + past[:PAST_PER_RUN]:
        if batch.read_at and timedelta() <= began_at - batch.read_at < timedelta(seconds=1):
            began_at = batch.read_at  # a payment has just read it
            continue
        try:
            with Kraken(account, BACKGROUND if batch in past else SETTLEMENT) as kraken:
                read_batch(account, kraken, batch.kraken_id)
        except KeyRejected:
            raise
        except Refused as error:
            refusals.append(f"{error} (batch {batch})")
    if refusals:
        show_refusal(feed, refusals[0])
        return timezone.now() + (FOLLOW_EVERY if len(refusals) < len(active) else timedelta(minutes=1))
    if len(past) > PAST_PER_RUN:
        return timezone.now()
    if listed_until:
        mark_complete(feed, min(listed_until, began_at))
    return timezone.now() + FOLLOW_EVERY if active else None


def read_batch(account: Account, kraken: Kraken, kraken_id: str) -> Batch:
    reply = kraken.get_batch(kraken_id)
    with transaction.atomic():
        return store_read(account, reply.value, keep_reply(account, reply), read_at=kraken.key_turns.began_at)
