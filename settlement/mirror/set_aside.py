"""Deciding which uploaded rows are set aside.

A trade, ledger entry or batch is set aside if only a file shows it, although Kraken's own feed can
see its time. Such a record is kept, and raises a break of its own. Whatever judges, prices or
forecasts leaves it out.
"""

from collections.abc import Mapping
from datetime import UTC, datetime

from django.db.models import Min

from accounts.models import Account
from settlement.db import Params, execute
from settlement.mirror.models import Source

Views = Mapping[str, datetime | None]
_EARLIEST = datetime(1970, 1, 1, tzinfo=UTC)

# The conditions below take `view_params`. A source that Kraken has never served has no start, so
# nothing is in view.
_LEDGER_START = "%(ledger_start)s::timestamptz"
_TRADE_START = (
    "(CASE source WHEN 'prime' THEN %(prime_trades_start)s ELSE %(spot_trades_start)s"
    " END)::timestamptz"
)
ENTRY_IN_VIEW = f"(time >= {_LEDGER_START}) IS TRUE"
TRADE_IN_VIEW = f"(executed_at >= {_TRADE_START}) IS TRUE"

# A file cannot escape by dating a record before what the key may see, if the record explains
# something after it. Entries are summed by reference, so an entry that shares a reference with one
# of Kraken's would change that sum.
_ENTRY_EXPLAINS_LATER = f"""refid IN (
    SELECT refid FROM mirror_movement WHERE account_id = %(account)s AND time >= {_LEDGER_START}
    UNION ALL SELECT unnest(ARRAY[external_id, kraken_id]) FROM batches_batch batch
    JOIN batches_leg leg ON batch.id = batch_id LEFT JOIN batches_transfer ON leg.id = leg_id
    WHERE account_id = %(account)s AND read_at IS NOT NULL AND coalesce(settled_at, created_at) >= {_LEDGER_START}
) OR EXISTS (
    SELECT FROM mirror_trade
    WHERE account_id = %(account)s AND trade_id = held.refid AND NOT from_file AND executed_at >= {_LEDGER_START}
) OR held.refid <> '' AND EXISTS (
    SELECT FROM mirror_ledgerentry WHERE account_id = %(account)s AND refid = held.refid AND NOT from_file
)"""
_LATER_ROWS = (
    f"imports_bookrow book WHERE book.account_id = %(account)s AND book.time >= {_TRADE_START}"
)
_TRADE_EXPLAINS_LATER = f"""EXISTS (
    SELECT FROM mirror_ledgerentry
    WHERE account_id = %(account)s AND refid = held.trade_id AND NOT from_file AND time >= {_TRADE_START}
) OR EXISTS (
    SELECT FROM {_LATER_ROWS} AND current AND book.trade_id <> '' AND book.trade_id = held.trade_id
) OR EXISTS (
    SELECT FROM {_LATER_ROWS} AND current AND book.trade_id = '' AND book.order_id <> ''
    AND book.order_id = held.order_id
) OR EXISTS (
    SELECT FROM imports_manualmatch manual, {_LATER_ROWS} AND manual.account_id = %(account)s AND key = row_key
    AND (nullif(manual.trade_id, '') = held.trade_id OR nullif(manual.order_id, '') = held.order_id)
)"""
# A batch that was read from Kraken bears out each Prime trade that it names, and its legs check
# their figures.
_BORNE_OUT = """source = 'prime' AND EXISTS (
    SELECT FROM batches_batchtrade named JOIN batches_batch batch ON batch.id = batch_id
    WHERE named.account_id = %(account)s AND named.trade_id = held.trade_id AND read_at IS NOT NULL
)"""


def has_uploaded_records(account: Account) -> bool:
    """Whether any of Kraken's records came in a file. The firm's own books are not such records."""
    return account.coverage.exclude(source=Source.BOOKS).exists()


def views(account: Account) -> dict[str, datetime | None]:
    """Per source that has ever been read whole, the time from which Kraken shows it; None for all
    of its past.

    A later refusal changes nothing, and nor does a key that sees less, since one admin could bring
    either about.
    """
    served = account.feeds.filter(wallet="").exclude(complete_until=None)
    starts = dict(served.values_list("source", "complete_from"))
    for source, start in starts.items():
        if start:
            starts[source] = min(start, _first_sent(account, source) or start)
    return starts


def _first_sent(account: Account, source: str) -> datetime | None:
    first: datetime | None = None
    if source == Source.LEDGER:
        first = account.ledger_entries.filter(from_file=False).aggregate(at=Min("time"))["at"]
    elif source == Source.SPOT_TRADES:
        first = account.trades.filter(from_file=False, source="spot").aggregate(
            at=Min("executed_at"),
        )["at"]
    return first


def view_params(starts: Views) -> dict[str, datetime | None]:
    sources = (Source.LEDGER, Source.SPOT_TRADES, Source.PRIME_TRADES)
    return {
        f"{source}_start": (starts[source] or _EARLIEST) if source in starts else None
        for source in sources
    }


def review_trades(account: Account, ids: set[str] | None) -> bool:
    """Decide anew for the uploaded trades with these ids, or for all.

    Returns whether any has changed.
    """
    starts = views(account)
    if not {Source.PRIME_TRADES, Source.SPOT_TRADES} & starts.keys():
        return False
    verdict = (
        f"{_TRADE_START} IS NOT NULL AND ({TRADE_IN_VIEW} OR {_TRADE_EXPLAINS_LATER}) AND NOT"
        f" ({_BORNE_OUT})"
    )
    return _mark("mirror_trade", "trade_id = ANY(%(ids)s)", verdict, _params(account, starts, ids))


def review_entries(account: Account, ids: set[str] | None) -> bool:
    """Decide anew for the uploaded entries with these ids or refids, or for all.

    Returns whether any has changed.
    """
    starts = views(account)
    if Source.LEDGER not in starts:
        return False
    params = _params(account, starts, ids)
    chosen = "(entry_id = ANY(%(ids)s) OR refid = ANY(%(ids)s))"
    if not _mark(
        "mirror_ledgerentry",
        chosen,
        f"{ENTRY_IN_VIEW} OR {_ENTRY_EXPLAINS_LATER}",
        params,
    ):
        return False
    drop_empty_chains(params)
    execute(
        """INSERT INTO mirror_chain (account_id, from_file, asset, wallet, shown_decimals)
        SELECT %(account)s, true, asset, wallet, max(greatest(scale(amount), scale(fee), scale(balance)))
        FROM mirror_ledgerentry WHERE account_id = %(account)s AND from_file AND NOT set_aside
        GROUP BY asset, wallet ON CONFLICT DO NOTHING""",
        params,
    )
    return True


def drop_empty_chains(params: Params) -> None:
    """A chain with no entry that counts would keep its asset's balance from being compared."""
    execute(
        """DELETE FROM mirror_chain chain WHERE account_id = %(account)s AND NOT EXISTS (
            SELECT FROM mirror_ledgerentry
            WHERE account_id = %(account)s AND asset = chain.asset AND wallet = chain.wallet AND NOT set_aside
        )""",
        params,
    )


def _params(account: Account, starts: Views, ids: set[str] | None) -> Params:
    return {"account": account.pk, "ids": None if ids is None else list(ids), **view_params(starts)}


def _mark(table: str, chosen: str, verdict: str, params: Params) -> bool:
    # Whoever holds a row is replacing or revising it, and notes a change that brings the row here
    # again.
    changed = execute(
        f"""UPDATE {table} SET set_aside = NOT set_aside WHERE id = ANY(ARRAY(
            SELECT id FROM {table} held WHERE account_id = %(account)s AND from_file
            AND {"true" if params["ids"] is None else chosen} AND set_aside <> ({verdict}) FOR NO KEY UPDATE SKIP LOCKED
        ))""",
        params,
    )
    return bool(changed)
