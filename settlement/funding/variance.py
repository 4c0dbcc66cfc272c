"""How and why each batch differs from its forecast.

The forecast is the last projection from before the batch, which is kept for this purpose.
"""

from collections import defaultdict
from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal
from typing import NamedTuple

from django.db.models import F

from accounts.models import Account
from kraken_gateway.fields import ZERO
from kraken_gateway.records import ASSET_KINDS
from settlement.batches.models import Batch
from settlement.batches.netting import Flow, flow_of, net_flows
from settlement.batches.proof import sum_trades
from settlement.batches.statuses import LegStatus
from settlement.db import fetch_as, plain, sql_file
from settlement.funding.models import BatchForecast
from settlement.mirror.models import Source

# Kraken's list is trusted to show a batch this long after it was made
LISTED_WITHIN = timedelta(hours=1)
CAUSES = {
    "later_trades": "Trades that reached us after the forecast.",
    "changed_trades": "Trades confirmed, amended or cancelled after the forecast.",
    "left_out": "Trades in the forecast that the batch did not take.",
    "rounding": "Kraken's rounding of the leg.",
    "unexplained": "Not explained by the trades that we hold.",
}
_SPLIT_BATCH_TRADES = sql_file(__file__, "split_batch_trades")


class _TradeSum(NamedTuple):
    foreseen: bool
    base: str
    quote: str
    side: str
    fee_asset: str
    quote_sized: bool
    quantity: Decimal
    amount: Decimal
    fee: Decimal


@dataclass(frozen=True)
class Cause:
    code: str
    message: str
    amount: Decimal


@dataclass(frozen=True)
class Difference:
    """Amounts are positive to the firm, and the causes add up to the difference."""

    asset: str
    forecast: Decimal
    actual: Decimal
    difference: Decimal
    causes: list[Cause]


def differences(kept: BatchForecast) -> list[Difference]:
    legs = {leg.asset: leg for leg in kept.batch.legs.exclude(status=LegStatus.REMOVED)}
    known = kept.causes if kept.trades_digest == kept.batch.trades_digest else {}
    found = []
    for asset in sorted({*legs, *kept.projection.nets}):
        leg, forecast = legs.get(asset), Decimal(kept.projection.nets.get(asset, 0))
        actual = leg.signed_amount if leg else ZERO
        parts = {code: Decimal(known.get(code, {}).get(asset, 0)) for code in CAUSES}
        rest = actual - forecast - sum(parts.values())
        parts["rounding" if leg and abs(rest) <= leg.tolerance else "unexplained"] = rest
        causes = [Cause(code, CAUSES[code], amount) for code, amount in parts.items() if amount]
        found.append(Difference(asset, forecast, actual, actual - forecast, causes))
    return found


def keep_forecasts(account: Account) -> None:
    for asset_kind in ASSET_KINDS:
        projections = account.projections.filter(asset_kind=asset_kind).order_by("made_at", "id")
        if first := projections.first():
            for batch in account.batches.counted().filter(
                asset_kind=asset_kind,
                forecast=None,
                created_at__gte=first.made_at,
            ):
                before = projections.filter(made_at__lte=batch.created_at).latest("made_at", "id")
                BatchForecast.objects.get_or_create(batch=batch, defaults={"projection": before})
    unexplained = BatchForecast.objects.filter(
        batch__account=account,
        batch__named_count__isnull=False,
    )
    for kept in unexplained.exclude(trades_digest=F("batch__trades_digest")).select_related(
        "batch",
        "projection",
    ):
        _explain(kept)


def drop_old_projections(account: Account) -> None:
    batch_list = account.feeds.filter(source=Source.BATCH_LIST)
    listed = batch_list.values_list("complete_until", flat=True).first()
    if listed is None:
        return
    for asset_kind in ASSET_KINDS:
        old = account.projections.filter(asset_kind=asset_kind, made_at__lt=listed - LISTED_WITHIN)
        if newest := old.order_by("made_at", "id").last():
            old.filter(kept_for=None).exclude(pk=newest.pk).delete()


def _explain(kept: BatchForecast) -> None:
    batch, terms = kept.batch, kept.batch.account.terms
    # The legs' proof has already found out whether trades are missing, which spares summing them on
    # every run.
    if not batch.legs.filter(our_net__isnull=False).exists():
        return
    netted = sum_trades(batch)
    if netted.missing:
        return
    forecast = defaultdict(
        Decimal,
        {asset: Decimal(net) for asset, net in kept.projection.nets.items()},
    )
    whole = net_flows(netted.flows, terms).amounts
    foreseen_flows, later_flows = _split(batch, kept.projection.last_trade_row)
    foreseen = net_flows(foreseen_flows, terms).amounts
    later = net_flows(later_flows, terms).amounts
    assets = {*forecast, *whole, *foreseen, *later}
    kept.causes = {
        "later_trades": {asset: plain(later[asset]) for asset in assets},
        "changed_trades": {
            asset: plain(whole[asset] - later[asset] - foreseen[asset]) for asset in assets
        },
        "left_out": {asset: plain(foreseen[asset] - forecast[asset]) for asset in assets},
    }
    kept.trades_digest = batch.trades_digest
    kept.save()


def _split(batch: Batch, last_row: int) -> tuple[list[Flow], list[Flow]]:
    """The batch's trades as the projection counted them, and those that it had not heard of."""
    params = {
        "row": last_row,
        "account": batch.account_id,
        "batch": batch.pk,
        "made": batch.created_at,
    }
    rows = fetch_as(_TradeSum, _SPLIT_BATCH_TRADES, params)
    foreseen = [flow_of(row) for row in rows if row.foreseen]
    later = [flow_of(row) for row in rows if not row.foreseen]
    return foreseen, later
