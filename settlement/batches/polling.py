"""Finding batches, wherever they were made, and following each until it completes."""

from datetime import datetime, timedelta

from django.db import transaction
from django.db.models import F, Min
from django.utils import timezone

from accounts.models import Account
from kraken_gateway import records
from kraken_gateway.errors import KeyRejected, Refused
from settlement.batches.models import Batch
from settlement.batches.statuses import BatchStatus
from settlement.batches.store import store_listed, store_read
from settlement.batches.withdrawal import note_refusal, release
from settlement.jobs.queue import wake
from settlement.mirror.connection import Kraken
from settlement.mirror.evidence import keep_reply
from settlement.mirror.feeds import (
    feed_for,
    mark_complete,
    next_poll,
    read_window,
    refusals_shown,
    show_refusal,
)
from settlement.mirror.key_lease import BACKGROUND, SETTLEMENT
from settlement.mirror.models import Feed, Source
from settlement.mirror.reference import await_reference

FOLLOW_EVERY = timedelta(seconds=5)
PAST_PER_RUN = 20
LIST_OVERLAP = timedelta(days=3)
MAY_REAPPEAR_FOR = timedelta(days=30)


def list_batches(account: Account) -> datetime | None:
    def read_page(feed: Feed) -> str | None:
        reply = kraken.list_batches(
            created_after=feed.window_start,
            until=feed.window_end,
            offset=int(feed.cursor or 0),
        )
        with transaction.atomic():
            evidence = keep_reply(account, reply)
            for record in reply.value.rows:
                store_listed(account, record, evidence)
        return reply.value.next

    await_reference()
    feed = feed_for(account, Source.BATCH_LIST)
    with Kraken(account, SETTLEMENT) as kraken, refusals_shown(feed):
        read_window(feed, read_page, overlap=_list_overlap(account), kraken=kraken)
        if not account.batches.filter(needs_read=True).exists():  # else it is running already
            wake(account, "batches.follow")
    return next_poll(feed)


def _list_overlap(account: Account) -> timedelta:
    """How far back the list of batches is read.

    It reaches the batches withdrawn lately, so that a batch which reappears is followed again.
    """
    now = timezone.now()
    withdrawn_lately = account.batches.filter(withdrawn_at__gt=now - MAY_REAPPEAR_FOR)
    oldest = withdrawn_lately.aggregate(at=Min("created_at"))["at"]
    return LIST_OVERLAP + (now - min(oldest or now, now))


def follow_batches(account: Account) -> datetime | None:
    """Read each active batch, then fill in past ones as the budget allows."""
    listed_until = feed_for(account, Source.BATCH_LIST).complete_until
    feed = feed_for(account, Source.BATCHES)
    unread = account.batches.filter(needs_read=True)
    # Stalest first, so that none is starved when the budget runs out midway.
    stalest_first = unread.order_by(F("read_at").asc(nulls_first=True))
    active = list(stalest_first.exclude(status=BatchStatus.COMPLETED))
    completed = unread.filter(status=BatchStatus.COMPLETED)
    past = list(completed.order_by("-created_at")[: PAST_PER_RUN + 1])
    # A person may since have decided that a payment on a withdrawn batch never left.
    for batch in account.batches.filter(withdrawn_at__isnull=False, named_count__isnull=False):
        release(batch)
    refusals = []
    try:
        for batch in active + past[:PAST_PER_RUN]:
            if refusal := _follow(account, batch):
                refusals.append(refusal)
    finally:
        read_times = list(unread.values_list("read_at", flat=True))
        if refusals:
            show_refusal(feed, refusals[0])
        elif listed_until and all(read_times):
            mark_complete(feed, min([listed_until, *filter(None, read_times)]))
    if refusals and len(refusals) >= len(active):
        return timezone.now() + timedelta(minutes=1)
    if len(past) > PAST_PER_RUN:
        return timezone.now()
    return timezone.now() + FOLLOW_EVERY if active else None


def _follow(account: Account, batch: Batch) -> str | None:
    """Returns Kraken's refusal, if any, so that one batch cannot stop the others being read."""
    completed = batch.status == BatchStatus.COMPLETED
    with Kraken(account, BACKGROUND if completed else SETTLEMENT) as kraken:
        try:
            read_batch(account, kraken, batch.kraken_id)
        except KeyRejected:
            raise
        except Refused as error:
            read_number = kraken.key_lease.read_number
            missing = not completed and _not_found(error) and _unlisted(kraken, batch)
            batch = note_refusal(batch, str(error), missing=missing, read_number=read_number)
            return f"{error} (batch {batch})" if batch.needs_read else None
    return None


def _not_found(error: Refused) -> bool:
    """Kraken documents only the prefix of this error."""
    return "EOTC:Invalid arguments" in str(error) or "not found" in str(error).lower()


def _unlisted(kraken: Kraken, batch: Batch) -> bool:
    """Whether Kraken's list of the batches made at that time certainly lacks this one."""
    second = timedelta(seconds=1)
    try:
        page = kraken.list_batches(
            created_after=batch.created_at - second,
            until=batch.created_at + second,
        ).value
    except KeyRejected:
        raise
    except Refused:
        return False
    return page.next is None and all(record.batch_id != batch.kraken_id for record in page.rows)


def read_batch(account: Account, kraken: Kraken, kraken_id: str) -> Batch:
    return keep_batch(account, kraken, kraken.get_batch(kraken_id))


@transaction.atomic
def keep_batch(account: Account, kraken: Kraken, reply: records.Reply[records.Batch]) -> Batch:
    """Store the batch that this client's latest call returned."""
    lease, evidence = kraken.key_lease, keep_reply(account, reply)
    return store_read(
        account,
        reply.value,
        evidence,
        read_at=lease.began_at,
        read_number=lease.read_number,
    )
