"""Every confirmed Prime trade belongs in exactly one batch."""

from collections.abc import Iterator
from itertools import chain

from settlement.db import Params, stream
from settlement.mirror.models import Change, Source
from settlement.reconcile.findings import Context, Finding, Outcome, among, only
from settlement.reconcile.models import Kind


def check(context: Context) -> Outcome | None:
    keys = None if context.touched(Change.Topic.NAMING) else context.changed(Change.Topic.TRADE)
    if keys == set() or not context.account.batches.exists():
        return None
    params = {"account": context.account.pk, "keys": list(keys or ())}
    return Outcome(chain(_unbatched(keys, params), _batched_twice(keys, params)), among(keys))


def _unbatched(keys: set[str] | None, params: Params) -> Iterator[Finding]:
    rows = stream(
        f"""WITH loose AS MATERIALIZED (
            SELECT trade_id, symbol, side, quantity, amount, asset_kind, revised_at FROM mirror_trade trade
            WHERE account_id = %(account)s AND {only("trade_id", keys)}
                AND source = 'prime' AND status = 'confirmed' AND NOT superseded AND NOT set_aside
                AND revised_at < (
                    SELECT max(created_at) FROM batches_batch WHERE account_id = %(account)s AND NOT set_aside
                )
                AND NOT EXISTS (
                    SELECT FROM batches_batchtrade WHERE account_id = %(account)s AND trade_id = trade.trade_id
                    AND NOT set_aside
                )
        ) SELECT trade_id, symbol, side, quantity, amount, kraken_id, created_at FROM loose, LATERAL (
            SELECT * FROM batches_batch WHERE account_id = %(account)s AND asset_kind = loose.asset_kind
            AND withdrawn_at IS NULL AND NOT set_aside AND created_at > loose.revised_at
            ORDER BY created_at, kraken_id LIMIT 1
        ) next_batch WHERE named_count IS NOT NULL""",
        params,
    )
    for trade_id, symbol, side, quantity, amount, batch_id, made_at in rows:
        yield Finding(
            kind=Kind.TRADE_UNBATCHED,
            subject=trade_id,
            batch=batch_id,
            refs=[trade_id],
            summary=(
                f"Trade {trade_id} was confirmed before batch {batch_id} was made,"
                " but is in no batch."
            ),
            sides=("Trade", "Batches"),
            figures=[
                ("symbol", symbol, None),
                ("side", side, None),
                ("quantity", quantity, None),
                ("amount", amount, None),
            ],
            occurred_at=made_at,
            awaits=Source.BATCHES,
        )


def _batched_twice(keys: set[str] | None, params: Params) -> Iterator[Finding]:
    rows = stream(
        f"""SELECT trade_id, sum(times), array_agg(kraken_id ORDER BY created_at, kraken_id), max(created_at)
        FROM batches_batchtrade named JOIN batches_batch batch ON batch.id = named.batch_id
        WHERE named.account_id = %(account)s AND NOT named.set_aside AND trade_id IN (
            SELECT trade_id FROM batches_batchtrade WHERE account_id = %(account)s AND {only("trade_id", keys)}
            AND NOT set_aside GROUP BY trade_id HAVING sum(times) > 1
        ) GROUP BY trade_id""",
        params,
    )
    for trade_id, times, batch_ids, made_at in rows:
        yield Finding(
            kind=Kind.TRADE_BATCHED_TWICE,
            subject=trade_id,
            batch=batch_ids[-1],
            refs=[trade_id, *batch_ids],
            summary=f"Trade {trade_id} is named {times} times, by {' and '.join(batch_ids)}.",
            sides=("Expected", "Batches"),
            figures=[("times named", 1, times)],
            occurred_at=made_at,
        )
