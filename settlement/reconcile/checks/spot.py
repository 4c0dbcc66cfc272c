"""Spot trades against the ledger.

Fees are the ledger's to state, since it may charge them in another asset.
"""

from collections.abc import Iterator
from decimal import Decimal
from itertools import chain, groupby, permutations

from settlement.db import Params, stream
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


def check(context: Context) -> Outcome | None:
    if not context.given(Source.LEDGER, Source.SPOT_TRADES):
        return None
    trade_ids, entry_ids, keys = (
        context.changed(Change.Topic.TRADE),
        context.changed(Change.Topic.ENTRY),
        None,
    )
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
    # PostgreSQL sets aside the plain cases, where each side agrees and no other asset moved.
    rows = stream(
        f"""WITH allowed (asset, tolerance) AS (SELECT * FROM unnest(%(assets)s::text[], %(tolerances)s::numeric[])),
        doubtful AS MATERIALIZED (
            SELECT trade.id FROM mirror_trade trade
            LEFT JOIN mirror_ledgerentry entry ON entry.account_id = %(account)s AND entry.refid = trade.trade_id
                AND NOT entry.set_aside
            LEFT JOIN allowed USING (asset), LATERAL (SELECT CASE side WHEN 'buy' THEN 1 ELSE -1 END) bought (sign)
            WHERE trade.account_id = %(account)s AND source = 'spot' AND NOT margin AND NOT trade.set_aside
                AND {only("trade_id", keys)}
            GROUP BY trade.id HAVING NOT coalesce(
                abs(sum(entry.amount * sign) FILTER (WHERE asset = base) - quantity)
                    <= min(tolerance) FILTER (WHERE asset = base)
                AND abs(sum(entry.amount * sign) FILTER (WHERE asset = quote) + trade.amount)
                    <= min(tolerance) FILTER (WHERE asset = quote)
                AND bool_and(asset IN (base, quote) OR entry.amount = 0), false)
        ) SELECT trade_id, symbol, market, side, quantity, trade.amount, executed_at,
            type, entry_id, asset, entry.amount, time
        FROM doubtful JOIN mirror_trade trade USING (id)
        LEFT JOIN mirror_ledgerentry entry ON entry.account_id = %(account)s AND entry.refid = trade.trade_id
            AND NOT entry.set_aside
        ORDER BY trade_id""",
        params | {"assets": assets, "tolerances": [tolerance(asset) for asset in assets]},
    )
    for (trade_id, symbol, market, side, quantity, cost, time), group in groupby(
        rows,
        key=lambda row: row[:7],
    ):
        entries = [row[7:] for row in group if row[7] is not None]
        if any(type in ("margin", "margin trade", "rollover") for type, *_ in entries):
            continue
        postings = [
            posting for _, *fields in entries if (posting := Posting(*fields)).asset != FEE_CREDIT
        ]
        sign = 1 if side == "buy" else -1
        base, quote = names.pair(symbol) or _pair_from_ledger(market, sign, sum_by_asset(postings))
        claim = Claim(
            noun="trade",
            refid=trade_id,
            amounts={base: sign * quantity, quote: -sign * cost},
            time=time,
        )
        yield from compare(claim, postings, tolerance)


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
    rows = stream(
        f"""SELECT refid, entry_id, asset, amount, time FROM mirror_ledgerentry entry
        WHERE account_id = %(account)s AND type = 'trade' AND NOT set_aside AND {only("refid", keys)} AND NOT EXISTS (
            SELECT FROM mirror_trade WHERE account_id = %(account)s AND trade_id = entry.refid AND source = 'spot'
            AND NOT set_aside
        ) ORDER BY refid""",
        params,
    )
    for refid, group in groupby(rows, key=lambda row: row[0]):
        postings = [Posting(*row[1:]) for row in group]
        yield unexplained(
            refid,
            postings,
            refid=refid,
            lacks="Spot trade",
            awaits=Source.SPOT_TRADES,
        )
