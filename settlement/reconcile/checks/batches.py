"""Trades against batch legs, and legs against their transfers."""

from collections.abc import Iterator
from dataclasses import replace
from decimal import Decimal

from django.db.models import Q

from settlement.batches.models import Batch, BatchTrade, Leg
from settlement.batches.netting import Version, as_it_stood, change_since
from settlement.batches.proof import STREAM_BEHIND, Proof, prove, unusual_trades
from settlement.batches.statuses import LegStatus
from settlement.db import plain
from settlement.mirror.models import Change, Source
from settlement.reconcile.causes.legs import FEES
from settlement.reconcile.findings import Context, Figure, Finding, Outcome, among
from settlement.reconcile.models import Kind
from settlement.reconcile.rules.transfer_sums import transfers_differ


def check(context: Context) -> Outcome | None:
    batches = context.account.batches.order_by("created_at")
    ids, trade_ids = context.changed(Change.Topic.BATCH), context.changed(Change.Topic.TRADE)
    if ids is not None and trade_ids is not None:
        naming = BatchTrade.objects.filter(account=context.account, trade_id__in=trade_ids)
        waiting = Leg.objects.filter(batch__account=context.account, doubt=STREAM_BEHIND)
        touched = {
            *naming.values_list("batch", flat=True).distinct(),
            *waiting.values_list("batch", flat=True),
        }
        batches = batches.filter(Q(kraken_id__in=ids) | Q(pk__in=touched))
    # Proofs commit one by one, so that a long run never holds a leg that is being paid.
    proofs = {batch: prove(batch, context.precision) for batch in batches if not batch.set_aside}
    if not batches:
        return None
    findings = (
        finding for batch, proof in proofs.items() for finding in _findings(context, batch, proof)
    )
    return Outcome(findings, among({batch.kraken_id for batch in batches}))


def _findings(context: Context, batch: Batch, proof: Proof) -> Iterator[Finding]:
    if batch.named_count not in (None, batch.trade_count):
        yield Finding(
            kind=Kind.BATCH_COUNT,
            subject=batch.kraken_id,
            batch=batch.kraken_id,
            refs=[batch.kraken_id],
            summary=(
                f"Batch {batch} counts {batch.trade_count:,} trades but names"
                f" {batch.named_count:,}."
            ),
            sides=("Kraken's count", "Trades named"),
            figures=[("trades", batch.trade_count, batch.named_count)],
            occurred_at=batch.created_at,
        )
    trades_given = (
        proof.netted.flows
        or context.given(Source.PRIME_TRADES)
        or context.given(Source.SPOT_TRADES)
    )
    for leg in proof.legs:
        if trades_given and leg.proof == Leg.Proof.MISMATCH and leg.our_net is not None:
            yield _leg_mismatch(batch, proof, leg.asset, leg.our_net, leg.signed_amount)
        if finding := _transfer_mismatch(context, batch, leg):
            yield finding
    for asset, net in proof.without_leg.items():
        yield _leg_mismatch(batch, proof, asset, net, None)
    if not proof.netted.ordinary:
        yield from _trade_findings(context, batch, proof)


def _trade_findings(context: Context, batch: Batch, proof: Proof) -> Iterator[Finding]:
    source = Source.PRIME_TRADES
    if not context.given(source):
        source = Source.SPOT_TRADES
        # nothing suggests that its trades are Spot trades
        if proof.netted.missing == batch.named_count:
            return
    for trade_id, _, versions in unusual_trades(batch):
        if versions and (change := change_since(versions, batch.created_at)):
            finding = _trade_changed(batch, trade_id, versions, change)
            may_be_confirmed = proof.stream_behind and versions[-1].status == "pending"
            yield replace(finding, awaits=Source.PRIME_TRADES) if may_be_confirmed else finding
        elif not versions and context.given(source):
            yield Finding(
                kind=Kind.BATCH_TRADE_MISSING,
                subject=batch.kraken_id,
                part=trade_id,
                batch=batch.kraken_id,
                refs=[trade_id, batch.kraken_id],
                summary=f"Batch {batch} names trade {trade_id}, which we do not hold.",
                sides=("Batch", "Our trades"),
                figures=[("trade", trade_id, None)],
                occurred_at=batch.created_at,
                awaits=source,
            )


def _trade_changed(batch: Batch, trade_id: str, versions: list[Version], change: str) -> Finding:
    stood, latest = as_it_stood(versions, batch.created_at)[0], versions[-1]
    figures: list[tuple[str, Figure, Figure]] = [
        ("status", stood.status, latest.status),
        (
            "symbol",
            f"{stood.flow.base}-{stood.flow.quote}",
            f"{latest.flow.base}-{latest.flow.quote}",
        ),
    ]
    for name in ("side", "quantity", "amount", "fee", "fee_asset"):
        figures.append((name, getattr(stood.flow, name), getattr(latest.flow, name)))
    return Finding(
        kind=Kind.TRADE_CHANGED,
        subject=batch.kraken_id,
        part=trade_id,
        batch=batch.kraken_id,
        refs=[trade_id, batch.kraken_id],
        summary=f"Trade {trade_id}, in batch {batch}, {change}.",
        sides=("When batched", "Now"),
        figures=figures,
        occurred_at=max(latest.revised_at, batch.created_at),
    )


def _leg_mismatch(
    batch: Batch,
    proof: Proof,
    asset: str,
    net: Decimal,
    leg: Decimal | None,
) -> Finding:
    kraken = f"has no {asset} leg" if leg is None else f"has a leg of {plain(leg)} {asset}"
    fees = sum(flow.fee for flow in proof.netted.flows if (flow.fee_asset or flow.quote) == asset)
    return Finding(
        kind=Kind.LEG_MISMATCH,
        subject=batch.kraken_id,
        batch=batch.kraken_id,
        asset=asset,
        difference=(leg or 0) - net,
        refs=[batch.kraken_id],
        summary=f"Batch {batch} {kraken}, but its trades net to {plain(net)} {asset}.",
        sides=("Net of trades", "Kraken's leg"),
        figures=[("amount", net, leg), *([(FEES, fees, None)] if fees else [])],
        occurred_at=batch.created_at,
    )


def _transfer_mismatch(context: Context, batch: Batch, leg: Leg) -> Finding | None:
    transfers = leg.listed_transfers if leg.status == LegStatus.SETTLED else []
    amounts = [transfer.amount for transfer in transfers]
    listed_decimals = context.precision.listed.get(leg.asset)
    if not transfers_differ(
        status=leg.status,
        amount=leg.amount,
        transfers=amounts,
        listed_decimals=listed_decimals,
    ):
        return None
    moved = leg.sign(sum(amounts, Decimal(0)))
    return Finding(
        kind=Kind.TRANSFER_MISMATCH,
        subject=batch.kraken_id,
        batch=batch.kraken_id,
        asset=leg.asset,
        difference=moved - leg.signed_amount,
        refs=[batch.kraken_id, *(transfer.external_id for transfer in transfers)],
        summary=f"The {leg.asset} leg of batch {batch} is {plain(leg.signed_amount)}, "
        f"but its transfers add up to {plain(moved)}.",
        sides=("Leg", "Its transfers"),
        figures=[("amount", leg.signed_amount, moved)],
        occurred_at=leg.settled_at or batch.created_at,
    )
