"""How much of the account's history its key may see.

Kraken lets a key carry a start and an end date for queries.
"""

from datetime import datetime

from django.db import transaction
from django.db.models import Q
from django.utils import timezone

from accounts.models import Account
from settlement.mirror.changes import record_changes
from settlement.mirror.connection import Kraken
from settlement.mirror.feeds import feed_for
from settlement.mirror.models import Change, Feed, Source
from settlement.mirror.set_aside import has_uploaded_records

PER_WALLET = (Source.LEDGER, Source.SPOT_TRADES, Source.BALANCES)


def read_key_view(account: Account, kraken: Kraken) -> None:
    """Read which dates the key may query, and store them on the feeds.

    A key that sees less takes back nothing that a feed has read. Otherwise one admin could end a
    break by storing such a key.
    """
    feed = feed_for(account, Source.KEY)
    info = kraken.key_info().value
    feeds = account.feeds.filter(source__in=PER_WALLET).exclude(complete_from=info.query_from)
    if info.query_from and feed.complete_until:
        feeds = feeds.filter(Q(complete_until=None) | Q(complete_from__gt=info.query_from))
    with transaction.atomic():
        moved = feeds.update(complete_from=info.query_from)
        if moved and has_uploaded_records(account):
            # other uploaded records are now in the key's view
            record_changes(account, Change.Topic.CONFLICT)
        # If the key was replaced again meanwhile, the request to read its dates stands.
        same_key = Feed.objects.filter(pk=feed.pk, reread_from=feed.reread_from)
        same_key.update(visible_from=info.query_from, visible_until=info.query_to, reread_from=None)


def forget_key_view(account: Account) -> None:
    """Call this when the key is replaced.

    No payment then leaves until the new key's dates are known.
    """
    Feed.objects.filter(pk=feed_for(account, Source.KEY).pk).update(reread_from=timezone.now())


def key_view_is_known(account: Account) -> bool:
    return not account.feeds.filter(source=Source.KEY, reread_from__isnull=False).exists()


def hides_part_since(key_feed: Feed, since: datetime) -> bool:
    """Whether the key is kept from seeing some of the time between `since` and now."""
    starts_later = key_feed.visible_from is not None and key_feed.visible_from > since
    return starts_later or (
        key_feed.visible_until is not None and key_feed.visible_until < timezone.now()
    )
