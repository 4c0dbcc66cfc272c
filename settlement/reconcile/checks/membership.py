"""Every confirmed Prime trade belongs in exactly one batch."""

from collections.abc import Iterator
from datetime import datetime
from decimal import Decimal
from itertools import chain
from typing import NamedTuple

from settlement.db import Params, sql_file, stream_as
from settlement.mirror.models import CURRENT_AND_COUNTED, Change, Source
from settlement.reconcile.findings import Context, Finding, Outcome, among, only
from settlement.reconcile.models import Kind

_UNBATCHED_TRADES = sql_file(__file__, "unbatched_trades")
_TRADES_BATCHED_TWICE = sql_file(__file__, "trades_batched_twice")


class _Unbatched(NamedTuple):
    trade_id: str
    symbol: str
    side: str
    quantity: Decimal
    amount: Decimal
    batch_id: str
    made_at: datetime


class _BatchedTwice(NamedTuple):
    trade_id: str
    times: int
    batch_ids: list[str]
    made_at: datetime


def check(context: Context) -> Outcome | None:
    keys = None if context.touched(Change.Topic.NAMING) else context.changed(Change.Topic.TRADE)
    if keys == set() or not context.account.batches.exists():
        return None
    params = {"account": context.account.pk, "keys": list(keys or ())}
    return Outcome(chain(_unbatched(keys, params), _batched_twice(keys, params)), among(keys))


def _unbatched(keys: set[str] | None, params: Params) -> Iterator[Finding]:
    statement = _UNBATCHED_TRADES.format(
        current_and_counted=CURRENT_AND_COUNTED,
        among_keys=only("trade_id", keys),
    )
    rows = stream_as(_Unbatched, statement, params)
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
    statement = _TRADES_BATCHED_TWICE.format(among_keys=only("trade_id", keys))
    rows = stream_as(_BatchedTwice, statement, params)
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
