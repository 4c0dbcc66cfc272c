"""Spot trades against the ledger.

Fees are the ledger's to state, since it may charge them in another asset.
"""

from collections.abc import Iterator
from datetime import datetime
from decimal import Decimal
from itertools import chain, groupby, permutations
from operator import attrgetter
from typing import NamedTuple

from settlement.db import Params, sql_file, stream_as
from settlement.mirror.models import Change, Source
from settlement.mirror.reference import names_for
from settlement.reconcile.checks.ledger_entries import (
    Claim,
    Posting,
    compare,
    sum_by_asset,
    unexplained,
)
from settlement.reconcile.findings import Context, Finding, Outcome, among, only

FEE_CREDIT = "KFEE"
_DOUBTFUL_SPOT_TRADES = sql_file(__file__, "doubtful_spot_trades")
_ENTRIES_WITHOUT_TRADE = sql_file(__file__, "entries_without_trade")


class _TradeAndEntry(NamedTuple):
    trade_id: str
    symbol: str
    market: str
    side: str
    quantity: Decimal
    cost: Decimal
    executed_at: datetime
    type: str | None  # None if the trade has no entry, and then so are the fields below
    entry_id: str
    asset: str
    amount: Decimal
    time: datetime


class _Entry(NamedTuple):
    refid: str
    entry_id: str
    asset: str
    amount: Decimal
    time: datetime


def check(context: Context) -> Outcome | None:
    if not context.given(Source.LEDGER, Source.SPOT_TRADES):
        return None
    trade_ids = context.changed(Change.Topic.TRADE)
    entry_ids = context.changed(Change.Topic.ENTRY)
    keys = None
    if trade_ids is not None and entry_ids is not None:
        entries = context.account.ledger_entries.filter(entry_id__in=entry_ids)
        keys = trade_ids | set(entries.values_list("refid", flat=True))
        if not keys:
            return None
    params = {"account": context.account.pk, "keys": list(keys or ())}
    return Outcome(chain(_trades(context, keys, params), _entries(keys, params)), among(keys))


def _trades(context: Context, keys: set[str] | None, params: Params) -> Iterator[Finding]:
    def tolerance(asset: str) -> Decimal:
        return context.precision.unit(asset) * context.terms.trade_tolerance_units

    names = names_for(context.account)
    assets = list(set(context.account.chains.values_list("asset", flat=True)))
    rows = stream_as(
        _TradeAndEntry,
        _DOUBTFUL_SPOT_TRADES.format(among_keys=only("trade_id", keys)),
        params | {"assets": assets, "tolerances": [tolerance(asset) for asset in assets]},
    )
    of_trade = attrgetter("trade_id", "symbol", "market", "side", "quantity", "cost", "executed_at")
    for (trade_id, symbol, market, side, quantity, cost, time), group in groupby(rows, of_trade):
        entries = [row for row in group if row.type is not None]
        if any(entry.type in ("margin", "margin trade", "rollover") for entry in entries):
            continue
        postings = [_posting(entry) for entry in entries if entry.asset != FEE_CREDIT]
        sign = 1 if side == "buy" else -1
        base, quote = names.pair(symbol) or _pair_from_ledger(market, sign, sum_by_asset(postings))
        claim = Claim(
            noun="trade",
            refid=trade_id,
            amounts={base: sign * quantity, quote: -sign * cost},
            time=time,
        )
        yield from compare(claim, postings, tolerance)


def _posting(row: _TradeAndEntry | _Entry) -> Posting:
    return Posting(row.entry_id, row.asset, row.amount, row.time)


def _pair_from_ledger(market: str, sign: int, sums: dict[str, Decimal]) -> tuple[str, str]:
    """Kraken's listing drops delisted pairs, but the trade's own entries still name its assets."""
    for base, quote in permutations(sums, 2):
        if (base + quote).upper() == market:
            return base, quote
    if len(sums) == 1:
        [asset] = sums
        if market.startswith(asset.upper()):
            return asset, market[len(asset) :] or "quote"
        if market.endswith(asset.upper()):
            return market[: -len(asset)], asset
    return (
        next((asset for asset, amount in sorted(sums.items()) if amount * sign > 0), "base"),
        next((asset for asset, amount in sorted(sums.items()) if amount * sign < 0), "quote"),
    )


def _entries(keys: set[str] | None, params: Params) -> Iterator[Finding]:
    statement = _ENTRIES_WITHOUT_TRADE.format(among_keys=only("refid", keys))
    for refid, group in groupby(stream_as(_Entry, statement, params), attrgetter("refid")):
        postings = [_posting(entry) for entry in group]
        yield unexplained(
            refid,
            postings,
            refid=refid,
            lacks="Spot trade",
            awaits=Source.SPOT_TRADES,
        )
