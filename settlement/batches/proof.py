"""Proving each leg of a batch from the trades that it names, as they stood when it was made."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import timedelta
from decimal import Decimal
from itertools import groupby
from typing import Any

from django.conf import settings
from django.db import transaction
from django.db.models import Max
from django.utils import timezone

from accounts.locks import Lock, lock
from accounts.terms import Terms
from settlement.batches.models import Batch, Leg
from settlement.batches.netting import Flow, Version, as_it_stood, leg_tolerance, net_flows
from settlement.batches.statuses import LegStatus
from settlement.db import fetch, stream
from settlement.mirror.models import Source
from settlement.mirror.reference import Precision, names_for

CATCH_UP = timedelta(seconds=20)
STREAM_BEHIND = "The trade stream has yet to catch up with this batch."
# Kraken's batch bears out a Prime trade from the moment that it names the trade, before any run has
# marked that.
_HELD = """trade.trade_id = named.trade_id AND trade.account_id = %(account)s
    AND (NOT trade.set_aside OR trade.source = 'prime')"""
_NAMED = "batches_batchtrade named {join} mirror_trade trade ON " + _HELD
_ORDINARY = "NOT trade.superseded AND trade.status = 'confirmed' AND trade.revised_at <= %(made)s"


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
    for _, symbol, *figures in sums:
        _add(netted, batch, symbol, Flow(*figures))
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


def _ordinary_sums(batch: Batch) -> list[tuple[Any, ...]]:
    """Most batches take just the trades since the last one, and those lie together.

    Failing that, all are searched.
    """
    sql = f"""SELECT count(*), symbol, base, quote, side, fee_asset, quote_sized, sum(quantity), sum(amount), sum(fee)
        FROM {_NAMED.format(join="JOIN")} WHERE named.batch_id = %(batch)s AND {_ORDINARY} {{}}
        GROUP BY symbol, base, quote, side, fee_asset, quote_sized"""
    earlier = batch.account.batches.filter(
        asset_kind=batch.asset_kind,
        created_at__lt=batch.created_at,
    )
    params = _params(batch) | {
        "since": earlier.aggregate(at=Max("created_at"))["at"] or "-infinity",
    }
    sums = fetch(sql.format("AND executed_at BETWEEN %(since)s AND %(made)s"), params)
    return sums if _is_whole(batch, sums) else fetch(sql.format(""), params)


def _is_whole(batch: Batch, sums: list[tuple[Any, ...]]) -> bool:
    return sum(count for count, *_ in sums) == (batch.named_count or 0)


def unusual_trades(batch: Batch) -> Iterator[tuple[str, str, list[Version]]]:
    """Each named trade that is missing, pending, cancelled or since revised: its id, symbol and
    versions.
    """
    rows = stream(
        f"""SELECT named.trade_id, symbol, revision, status, revised_at,
            base, quote, side, fee_asset, quote_sized, quantity, amount, fee
        FROM {_NAMED.format(join="LEFT JOIN")} WHERE named.batch_id = %(batch)s AND NOT EXISTS (
            SELECT FROM mirror_trade trade
            WHERE {_HELD} AND {_ORDINARY}
        ) ORDER BY named.trade_id, version""",
        _params(batch),
    )
    for trade_id, group in groupby(rows, key=lambda row: row[0]):
        held = [row for row in group if row[1] is not None]
        yield (
            trade_id,
            held[-1][1] if held else "",
            [Version(row[2], row[3], row[4], Flow(*row[5:])) for row in held],
        )


def _add(netted: Netted, batch: Batch, symbol: str, flow: Flow) -> None:
    if not flow.base:
        assets = names_for(batch.account).pair(symbol)
        if assets is None:
            netted.unlisted_pair = symbol
            return
        flow = flow._replace(base=assets[0], quote=assets[1])
    netted.flows.append(flow)


def _stream_behind(batch: Batch) -> bool:
    """An amendment that Kraken netted may still be on its way: for seconds, or for the grace if the
    stream is down.
    """
    account, age = batch.account, timezone.now() - batch.created_at
    if age >= max(CATCH_UP, timedelta(seconds=settings.GRACE_SECONDS)):
        return False
    if not account.feeds.filter(
        source=Source.PRIME_TRADES,
        complete_until__lt=batch.created_at,
    ).exists():
        return False
    return age < CATCH_UP or account.jobs.filter(kind="mirror.prime", failures__gt=0).exists()


def _obstacle(batch: Batch, netted: Netted) -> str:
    if batch.named_count is None:
        return "Kraken has not yet listed the batch's trades."
    if netted.missing:
        return f"We do not hold {netted.missing:,} of the batch's {batch.named_count:,} trades."
    return (
        f"Kraken's listing does not name the assets of {netted.unlisted_pair}."
        if netted.unlisted_pair
        else ""
    )


def _params(batch: Batch) -> dict[str, object]:
    return {"account": batch.account_id, "batch": batch.pk, "made": batch.created_at}
