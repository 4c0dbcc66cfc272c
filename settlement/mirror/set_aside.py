"""Deciding which uploaded rows are set aside.

A trade, ledger entry or batch is set aside if only a file shows it, although Kraken's own feed can
see its time. Such a record is kept, and raises a break of its own. Whatever judges, prices or
forecasts leaves it out, by starting from `counted()` on the model's queryset.
"""

from collections.abc import Mapping
from datetime import UTC, datetime

from django.db.models import Min

from accounts.models import Account
from settlement.db import Params, execute, sql_file
from settlement.mirror.models import Source

Views = Mapping[str, datetime | None]
_EARLIEST = datetime(1970, 1, 1, tzinfo=UTC)

# The conditions below take `view_params`. A source that Kraken has never served has no start, so
# nothing is in view.
_LEDGER_START = "%(ledger_start)s::timestamptz"
_TRADE_START = """(
    CASE source WHEN 'prime' THEN %(prime_trades_start)s ELSE %(spot_trades_start)s END
)::timestamptz"""
ENTRY_IN_VIEW = f"(time >= {_LEDGER_START}) IS TRUE"
TRADE_IN_VIEW = f"(executed_at >= {_TRADE_START}) IS TRUE"

_REVIEW_TRADES = sql_file(__file__, "review_trades")
_REVIEW_ENTRIES = sql_file(__file__, "review_entries")
_ADD_UPLOADED_CHAINS = sql_file(__file__, "add_uploaded_chains")


def has_uploaded_records(account: Account) -> bool:
    """Whether any of Kraken's records came in a file. The firm's own books are not such records."""
    return account.coverage.exclude(source=Source.BOOKS).exists()


def views(account: Account) -> dict[str, datetime | None]:
    """For each source that has ever been read whole, the time from which Kraken shows it.

    The time is None if Kraken shows all of the source's past. A later refusal changes nothing, and
    nor does a key that sees less, since one admin could bring either about.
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
        spot_trades = account.trades.filter(from_file=False, source="spot")
        first = spot_trades.aggregate(at=Min("executed_at"))["at"]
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
    chosen = "true" if ids is None else "trade_id = ANY(%(ids)s)"
    sql = _REVIEW_TRADES.format(chosen=chosen, start=_TRADE_START, in_view=TRADE_IN_VIEW)
    return bool(execute(sql, _params(account, starts, ids)))


def review_entries(account: Account, ids: set[str] | None) -> bool:
    """Decide anew for the uploaded entries with these ids or refids, or for all.

    Returns whether any has changed.
    """
    starts = views(account)
    if Source.LEDGER not in starts:
        return False
    params = _params(account, starts, ids)
    chosen = "true" if ids is None else "(entry_id = ANY(%(ids)s) OR refid = ANY(%(ids)s))"
    sql = _REVIEW_ENTRIES.format(chosen=chosen, start=_LEDGER_START, in_view=ENTRY_IN_VIEW)
    if not execute(sql, params):
        return False
    drop_empty_chains(params)
    execute(_ADD_UPLOADED_CHAINS, params)
    return True


def drop_empty_chains(params: Params) -> None:
    """A chain with no entry that counts would keep its asset's balance from being compared."""
    execute(
        """DELETE FROM mirror_chain chain WHERE account_id = %(account)s AND NOT EXISTS (
            SELECT FROM mirror_ledgerentry
            WHERE account_id = %(account)s AND asset = chain.asset AND wallet = chain.wallet
                AND NOT set_aside
        )""",
        params,
    )


def _params(account: Account, starts: Views, ids: set[str] | None) -> Params:
    return {"account": account.pk, "ids": None if ids is None else list(ids), **view_params(starts)}
