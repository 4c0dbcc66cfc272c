"""Polling Kraken's Spot calls into the mirror."""

from collections.abc import Callable
from datetime import datetime, timedelta
from functools import partial
from typing import Any, Literal

from django.db import transaction
from django.db.models import Min
from django.utils import timezone
from msgspec.structs import replace

from accounts.locks import Lock, is_locked
from accounts.models import Account
from kraken_gateway import records
from kraken_gateway.records import Reply
from settlement.jobs.queue import wake
from settlement.jobs.registry import Postpone, kinds
from settlement.mirror.balances import read_balances
from settlement.mirror.connection import Kraken
from settlement.mirror.evidence import keep_reply
from settlement.mirror.feeds import (
    feed_for,
    mark_complete,
    next_poll,
    read_window,
    refusals_shown,
    wallet_name,
)
from settlement.mirror.key_dates import PER_WALLET, read_key_view
from settlement.mirror.key_lease import ATTENDED, BACKGROUND, SETTLEMENT, Priority
from settlement.mirror.loader import store_entries, store_if_new, store_trades
from settlement.mirror.models import Asset, Feed, Source
from settlement.mirror.movements import latest_movements, store_funding
from settlement.mirror.reference import await_reference, store_assets, store_pairs

_IMPORT_LOCKS = {Source.LEDGER: Lock.LEDGER, Source.SPOT_TRADES: Lock.SPOT_TRADES}


def poll_reference() -> datetime | None:
    if not Account.objects.exists():
        return None
    feeds = []
    with Kraken(None, ATTENDED) as kraken:
        for aclass in ("currency", "tokenized_asset"):
            feeds.append(feed := feed_for(None, Source.REFERENCE, aclass))
            if feed.complete_until and feed.complete_until > timezone.now() - timedelta(minutes=5):
                continue
            with refusals_shown(feed):
                assets, pairs = kraken.assets(aclass), kraken.asset_pairs(aclass)
                _store_listing(feed, assets, pairs)
    return next_poll(*feeds)


@transaction.atomic
def _store_listing(
    feed: Feed,
    assets: Reply[list[records.Asset]],
    pairs: Reply[list[records.Pair]],
) -> None:
    first = not Asset.objects.filter(account=None).exists()
    keep_reply(None, assets)
    keep_reply(None, pairs)
    store_assets(None, assets.value)
    store_pairs(None, pairs.value)
    mark_complete(feed, timezone.now())
    for account in Account.objects.all() if first else ():
        wake(account, *kinds())


def poll_key(account: Account) -> datetime | None:
    """Learn which wallets there are, and how much of the past the key may see."""
    feed = feed_for(account, Source.KEY)
    with Kraken(account, ATTENDED) as kraken, refusals_shown(feed):
        wallets = kraken.wallets().value
        others = [
            w.account_id
            for w in wallets
            if not w.is_default and w.status == "active" and w.type != "prop_paper"
        ]
        for source in PER_WALLET:
            for wallet in ["", *others]:
                feed_for(account, source, wallet)
        feeds = account.feeds.filter(source__in=PER_WALLET)
        feeds.filter(wallet__in=others, refusal=Feed.CLOSED).update(refusal="")
        feeds.exclude(wallet__in=["", *others]).update(refusal=Feed.CLOSED)
        read_key_view(account, kraken)
        mark_complete(feed, timezone.now())
        if others:
            wake(account, "mirror.ledger", "mirror.spot_trades", "mirror.balances")
    return next_poll(feed)


def poll_ledger(account: Account) -> datetime | None:
    def read_page(kraken: Kraken, feed: Feed) -> str | None:
        reply = kraken.ledgers(**window_of(feed), wallet=feed.wallet or None)
        entries = [replace(entry, wallet=wallet_name(feed)) for entry in reply.value.rows]
        store_if_new(account, reply, store_entries, entries)
        return reply.value.next

    return _each_wallet(
        account,
        Source.LEDGER,
        BACKGROUND,
        lambda k, feed: read_window(feed, partial(read_page, k), kraken=k),
    )


def poll_spot_trades(account: Account) -> datetime | None:
    def read_page(kraken: Kraken, feed: Feed) -> str | None:
        reply = kraken.trades_history(**window_of(feed), wallet=feed.wallet or None)
        store_if_new(account, reply, store_trades, reply.value.rows)
        return reply.value.next

    return _each_wallet(
        account,
        Source.SPOT_TRADES,
        BACKGROUND,
        lambda k, feed: read_window(feed, partial(read_page, k), kraken=k),
    )


def poll_balances(account: Account) -> datetime | None:
    return _each_wallet(
        account,
        Source.BALANCES,
        SETTLEMENT,
        lambda k, feed: read_balances(account, k, feed.wallet),
    )


def poll_funding(account: Account, kind: Literal["deposit", "withdrawal"]) -> datetime | None:
    def read_page(kraken: Kraken, feed: Feed) -> str | None:
        reply = kraken.funding_status(kind, **window_of(feed))
        if reply.value.rows:
            with transaction.atomic():
                store_funding(account, reply.value.rows, keep_reply(account, reply))
        return reply.value.next

    # A row keeps its time as its status changes, so each window reaches back to the oldest
    # unfinished one.
    oldest = (
        latest_movements(account)
        .filter(kind=kind, status="pending")
        .aggregate(at=Min("time"))["at"]
    )
    overlap = timedelta(days=1) + (timezone.now() - oldest if oldest else timedelta())
    source = Source.DEPOSITS if kind == "deposit" else Source.WITHDRAWALS
    return _each_wallet(
        account,
        source,
        BACKGROUND,
        lambda k, feed: read_window(feed, partial(read_page, k), kraken=k, overlap=overlap),
    )


def window_of(feed: Feed) -> dict[str, Any]:
    return {"start": feed.window_start, "end": feed.window_end, "cursor": feed.cursor}


def _each_wallet(
    account: Account,
    source: Source,
    priority: Priority,
    read: Callable[[Kraken, Feed], None],
) -> datetime | None:
    await_reference()
    # Waiting for the lock would take a thread from the batches.
    if source in _IMPORT_LOCKS and is_locked(account, _IMPORT_LOCKS[source]):
        raise Postpone(timezone.now() + timedelta(seconds=5), "Waiting for an import.")
    feed_for(account, source)
    feeds = account.feeds.filter(source=source).exclude(refusal=Feed.CLOSED).order_by("wallet")
    with Kraken(account, priority) as kraken:
        # When the budget runs out midway, the next run goes on with the wallets that are left.
        for feed in feeds.filter(had_turn=False):
            with refusals_shown(feed):
                read(kraken, feed)
            feeds.filter(pk=feed.pk).update(had_turn=True)
    feeds.update(had_turn=False)
    return next_poll(*feeds)
