"""Proving each leg of a batch from the trades that it names, as they stood when it was made."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import groupby
from typing import NamedTuple

from django.conf import settings
from django.db import transaction
from django.db.models import Max
from django.utils import timezone

from accounts.locks import Lock, lock
from accounts.terms import Terms
from settlement.batches.models import Batch, Leg
from settlement.batches.netting import Flow, Version, as_it_stood, flow_of, leg_tolerance, net_flows
from settlement.batches.statuses import LegStatus
from settlement.db import fetch_as, sql_file, stream_as
from settlement.mirror.models import Source
from settlement.mirror.reference import Precision, names_for

CATCH_UP = timedelta(seconds=20)
STREAM_BEHIND = "The trade stream has yet to catch up with this batch."
_CONDITIONS = {
    # A stored row of a named trade. This does not leave out every trade that is set aside: Kraken's
    # batch bears out a Prime trade as soon as it names the trade, before any run has marked that.
    "held": """trade.trade_id = named.trade_id
        AND trade.account_id = %(account)s
        AND (NOT trade.set_aside OR trade.source = 'prime')""",
    # An ordinary trade is confirmed, and has not changed since the batch was made.
    "ordinary": """NOT trade.superseded
        AND trade.status = 'confirmed'
        AND trade.revised_at <= %(made)s""",
}
_SUM_ORDINARY_TRADES = sql_file(__file__, "sum_ordinary_trades")
_UNUSUAL_TRADES = sql_file(__file__, "unusual_trades").format(**_CONDITIONS)


class _TradeSum(NamedTuple):
    trades: int
    symbol: str
    base: str
    quote: str
    side: str
    fee_asset: str
    quote_sized: bool
    quantity: Decimal
    amount: Decimal
    fee: Decimal


class _TradeVersion(NamedTuple):
    trade_id: str
    symbol: str  # this and the rest are None for a trade that we do not hold
    revision: int
    status: str
    revised_at: datetime
    base: str
    quote: str
    side: str
    fee_asset: str
    quote_sized: bool
    quantity: Decimal
    amount: Decimal
    fee: Decimal


@dataclass
class Netted:
    """A batch's trades, summed."""

    flows: list[Flow] = field(default_factory=list)
    missing: int = 0  # named trades that we do not hold
    ordinary: bool = True  # none is missing, pending, cancelled or since revised
    unlisted_pair: str = ""  # a Spot pair whose assets we cannot name
    # assets of trades whose figures at the time we never saw
    guessed: set[str] = field(default_factory=set)


@dataclass(frozen=True)
class Proof:
    netted: Netted
    legs: list[Leg]
    without_leg: dict[str, Decimal]  # assets that net to something, but have no leg
    stream_behind: bool


def prove(batch: Batch, precision: Precision | None = None) -> Proof:
    """Work out our side of each leg, and store it."""
    proof = work_out(batch, batch.account.terms, precision or Precision(batch.account))
    with transaction.atomic():
        lock(batch.account, Lock.BATCHES)
        if Batch.objects.filter(pk=batch.pk, trades_digest=batch.trades_digest).exists():
            Leg.objects.bulk_update(proof.legs, ["our_net", "tolerance", "doubt"])
    return proof


def work_out(
    batch: Batch,
    terms: Terms,
    precision: Precision,
    netted: Netted | None = None,
) -> Proof:
    """Our side of each leg under these terms, stored nowhere."""
    behind = _stream_behind(batch)
    netted = netted or sum_trades(batch)
    net = net_flows(netted.flows, terms)
    legs = list(Leg.objects.filter(batch=batch).exclude(status=LegStatus.REMOVED))
    obstacle = _obstacle(batch, netted)
    for leg in legs:
        leg.batch = batch
        leg.tolerance = leg_tolerance(leg.asset, precision.decimals(leg.asset), terms)
        leg.our_net, leg.doubt = net.amounts.get(leg.asset, Decimal(0)), ""
        if obstacle:
            leg.our_net, leg.doubt = None, obstacle
        elif leg.asset in net.unsided:
            leg.our_net = None
            leg.doubt = (
                "A trade was sized in its quote asset."
                " Set quote_sized_side to say what its side means."
            )
        elif leg.asset in netted.guessed:
            leg.doubt = (
                "A trade changed after the batch was made, and we never saw its earlier figures."
            )
        elif behind:
            leg.doubt = STREAM_BEHIND
    accounted = {leg.asset for leg in legs} | net.unsided | netted.guessed
    without_leg = {
        asset: amount
        for asset, amount in net.amounts.items()
        if not (obstacle or behind or batch.withdrawn_at)
        and asset not in accounted
        and abs(amount) > leg_tolerance(asset, precision.decimals(asset), terms)
    }
    return Proof(netted, legs, without_leg, behind)


def sum_trades(batch: Batch) -> Netted:
    """PostgreSQL sums the ordinary trades; the few others are looked at one by one."""
    sums = _ordinary_sums(batch)
    netted = Netted()
    for row in sums:
        _add(netted, batch, row.symbol, flow_of(row))
    if not _is_whole(batch, sums):
        netted.ordinary = False
        for _, symbol, versions in unusual_trades(batch):
            if not versions:
                netted.missing += 1
                continue
            stood, certain = as_it_stood(versions, batch.created_at)
            if stood.status != "cancelled":
                _add(netted, batch, symbol, stood.flow)
            if not certain:
                netted.guessed |= {stood.flow.base, stood.flow.quote, stood.flow.fee_asset}
    return netted


def _ordinary_sums(batch: Batch) -> list[_TradeSum]:
    """Most batches take just the trades since the previous batch, and those lie together on disk.

    So that period is searched first. All trades are searched only if it lacks a named trade.
    """
    earlier = batch.account.batches.filter(
        asset_kind=batch.asset_kind,
        created_at__lt=batch.created_at,
    )
    previous_batch_at = earlier.aggregate(at=Max("created_at"))["at"]
    params = _params(batch) | {"since": previous_batch_at or "-infinity"}

    def sum_over(period: str) -> list[_TradeSum]:
        sql = _SUM_ORDINARY_TRADES.format(period=period, **_CONDITIONS)
        return fetch_as(_TradeSum, sql, params)

    sums = sum_over("AND executed_at BETWEEN %(since)s AND %(made)s")
    return sums if _is_whole(batch, sums) else sum_over("")


def _is_whole(batch: Batch, sums: list[_TradeSum]) -> bool:
    return sum(row.trades for row in sums) == (batch.named_count or 0)


def unusual_trades(batch: Batch) -> Iterator[tuple[str, str, list[Version]]]:
    """The id, symbol and versions of each named trade that is not ordinary.

    Such a trade is missing, pending, cancelled, or revised since the batch was made.
    """
    rows = stream_as(_TradeVersion, _UNUSUAL_TRADES, _params(batch))
    for trade_id, group in groupby(rows, key=lambda row: row.trade_id):
        held = [row for row in group if row.symbol is not None]
        versions = [Version(row.revision, row.status, row.revised_at, flow_of(row)) for row in held]
        yield trade_id, held[-1].symbol if held else "", versions


def _add(netted: Netted, batch: Batch, symbol: str, flow: Flow) -> None:
    if not flow.base:
        assets = names_for(batch.account).pair(symbol)
        if assets is None:
            netted.unlisted_pair = symbol
            return
        flow = flow._replace(base=assets[0], quote=assets[1])
    netted.flows.append(flow)


def _stream_behind(batch: Batch) -> bool:
    """Whether an amendment that Kraken has netted may still be on its way to us.

    That is so for some seconds after the batch is made, or for the grace if the stream is down.
    """
    account, age = batch.account, timezone.now() - batch.created_at
    if age >= max(CATCH_UP, timedelta(seconds=settings.GRACE_SECONDS)):
        return False
    stream = account.feeds.filter(source=Source.PRIME_TRADES)
    if not stream.filter(complete_until__lt=batch.created_at).exists():
        return False
    return age < CATCH_UP or account.jobs.filter(kind="mirror.prime", failures__gt=0).exists()


def _obstacle(batch: Batch, netted: Netted) -> str:
    """Why no leg of the batch can be worked out, or an empty string."""
    if batch.named_count is None:
        return "Kraken has not yet listed the batch's trades."
    if netted.missing:
        return f"We do not hold {netted.missing:,} of the batch's {batch.named_count:,} trades."
    if netted.unlisted_pair:
        return f"Kraken's listing does not name the assets of {netted.unlisted_pair}."
    return ""


def _params(batch: Batch) -> dict[str, object]:
    return {"account": batch.account_id, "batch": batch.pk, "made": batch.created_at}
