"""Reasons why a batch's legs can equal the net of its trades and still be wrong."""

from collections.abc import Iterator
from datetime import timedelta

from django.conf import settings
from django.utils import timezone

from settlement.batches.models import Batch
from settlement.batches.netting import change_since
from settlement.batches.proof import unusual_trades
from settlement.batches.provenance import trades_from_files
from settlement.db import fetch
from settlement.instructions.doubts import Doubt
from settlement.instructions.stray_debits import payable_since
from settlement.mirror.key_dates import hides_part_since
from settlement.mirror.models import Source
from settlement.reconcile.kinds import StopsPayment, kinds_where
from settlement.reconcile.models import Kind

MAX_MARKS = 200  # past this many breaks of a kind, one digest stands for them all
# Each kind's record says whether its breaks stop a payment here.
_LEFT_OUT = kinds_where(lambda traits: traits.stops_payment != StopsPayment.IF_ON_ITS_TRADES)
_READ_FOR_A_PAYMENT = [Source.LEDGER, Source.KEY, Source.PRIME_TRADES]

# One row for each kind of break that still disagrees and that names the batch's trades or their
# orders, whatever people have decided about the break. Relies on the indexes break_present,
# named_by_trade and trade_by_order.
_BREAKS_ON_TRADES = """
    SELECT kind, count(*), min(summary), (array_agg(mark ORDER BY id))[:%(most)s], md5(string_agg(mark, '' ORDER BY id))
    FROM (
        SELECT id, kind, summary, id || ':' || digest AS mark
        FROM reconcile_break break
        WHERE account_id = %(account)s AND present AND status <> 'waiting' AND kind <> ALL(%(left_out)s) AND (
            kind = 'record_conflict' AND subject = %(kraken_id)s
            OR EXISTS (
                SELECT FROM batches_batchtrade WHERE batch_id = %(batch)s AND trade_id = ANY(break.refs)
            )
            OR EXISTS (
                SELECT FROM mirror_trade trade JOIN batches_batchtrade named USING (trade_id, account_id)
                WHERE named.batch_id = %(batch)s AND trade.order_id = ANY(break.refs) AND trade.order_id <> ''
            )
        )
    ) on_its_trades
    GROUP BY kind ORDER BY kind
"""


def batch_warnings(batch: Batch) -> list[Doubt]:
    return [
        *_uploads(batch),
        *_count(batch),
        *_changed_trades(batch),
        *_breaks(batch),
        *_unread_sources(batch),
    ]


def _uploads(batch: Batch) -> Iterator[Doubt]:
    if trade_ids := trades_from_files(batch):
        which = f"trade {trade_ids[0]}" if len(trade_ids) == 1 else f"{len(trade_ids):,} trades"
        message = f"The proof rests on an uploaded file: Kraken itself has not sent us {which}."
        yield Doubt("proof_from_upload", message, marks=tuple(trade_ids))


def _count(batch: Batch) -> Iterator[Doubt]:
    if batch.named_count not in (None, batch.trade_count):
        message = (
            f"Kraken counts {batch.trade_count:,} trades in the batch,"
            f" but names {batch.named_count:,}."
        )
        yield Doubt(
            Kind.BATCH_COUNT.value,
            message,
            marks=(f"{batch.trade_count} {batch.named_count}",),
        )


def _changed_trades(batch: Batch) -> Iterator[Doubt]:
    revised = batch.account.trades.exclude(version=0).filter(
        trade_id__in=batch.named_trades.values("trade_id"),
    )
    if not revised.exists():
        return
    changes = {
        f"{trade_id}:{versions[-1].revision}:{versions[-1].status}": f"Trade {trade_id} {change}."
        for trade_id, _, versions in unusual_trades(batch)
        if versions and (change := change_since(versions, batch.created_at))
    }
    if changes:
        yield Doubt(
            Kind.TRADE_CHANGED.value,
            _first_of(min(changes.values()), len(changes)),
            marks=tuple(changes),
        )


def _breaks(batch: Batch) -> Iterator[Doubt]:
    params = {
        "account": batch.account_id,
        "batch": batch.pk,
        "kraken_id": batch.kraken_id,
        "left_out": [kind.value for kind in _LEFT_OUT],
        "most": MAX_MARKS,
    }
    for kind, count, summary, marks, digest in fetch(_BREAKS_ON_TRADES, params):
        message = (
            f"A break on the batch's trades still disagrees ({Kind(kind).label}):"
            f" {_first_of(summary, count)}"
        )
        yield Doubt(kind, message, marks=tuple(marks) if count <= MAX_MARKS else (digest,))


def _unread_sources(batch: Batch) -> Iterator[Doubt]:
    account = batch.account
    feeds = {
        feed.source: feed
        for feed in account.feeds.filter(source__in=_READ_FOR_A_PAYMENT, wallet="")
    }
    if (ledger := feeds.get(Source.LEDGER)) and ledger.refusal:
        yield Doubt(
            "ledger_unread",
            "Kraken refuses us the ledger, so we could not look for an earlier payment.",
        )
    elif (key := feeds.get(Source.KEY)) and hides_part_since(key, payable_since(batch)):
        yield Doubt(
            "ledger_unread",
            "The key's dates hide part of the ledger, where an earlier payment could be.",
        )
    if (stream := feeds.get(Source.PRIME_TRADES)) and stream.complete_until:
        behind = timezone.now() - stream.complete_until > timedelta(seconds=settings.GRACE_SECONDS)
        # After our own downtime the stream is behind too, but it is not failing and catches up
        # within seconds.
        if stream.refusal or (
            behind and account.jobs.filter(kind="mirror.prime", failures__gt=0).exists()
        ):
            yield Doubt(
                "trades_unread",
                "The Prime stream is down, so we would not know if a trade had changed.",
            )


def _first_of(sentence: str, count: int) -> str:
    return sentence if count == 1 else f"{sentence} There are {count - 1:,} more like this."
