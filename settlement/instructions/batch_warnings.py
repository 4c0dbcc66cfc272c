"""Reasons why a batch's legs can equal the net of its trades and still be wrong."""

from collections.abc import Iterator
from datetime import timedelta
from typing import NamedTuple

from django.conf import settings
from django.utils import timezone

from settlement.batches.models import Batch
from settlement.batches.netting import change_since
from settlement.batches.proof import unusual_trades
from settlement.batches.provenance import trades_from_files
from settlement.db import fetch_as, sql_file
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

_BREAKS_ON_TRADES = sql_file(__file__, "breaks_on_trades")


class _BreaksOfKind(NamedTuple):
    kind: str
    how_many: int
    summary: str
    marks: list[str]
    digest: str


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
    for row in fetch_as(_BreaksOfKind, _BREAKS_ON_TRADES, params):
        message = (
            f"A break on the batch's trades still disagrees ({Kind(row.kind).label}):"
            f" {_first_of(row.summary, row.how_many)}"
        )
        marks = tuple(row.marks) if row.how_many <= MAX_MARKS else (row.digest,)
        yield Doubt(row.kind, message, marks=marks)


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
