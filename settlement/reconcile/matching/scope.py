"""Which rows and trades must be matched together after a change.

A change to one row can alter other matches. If a row now names trade T, then T no longer counts
towards its order, so the order's rows and its other fills must be matched again too. `around`
follows such links, from rows to trades and back, until it finds nothing new.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from decimal import Decimal
from typing import NamedTuple

from accounts.models import Account
from settlement.db import Params, fetch, fetch_as, sql_file
from settlement.mirror.changes import MAX_KEYS

_MAX_STEPS = 50
_CLAIMS = sql_file(__file__, "scope_claims")
_ROWS = sql_file(__file__, "scope_rows")
_TRADES = sql_file(__file__, "scope_trades")


class _Claim(NamedTuple):
    trade_id: str
    order_id: str
    quantity: Decimal | None
    latest: datetime | None
    earliest: datetime | None
    market: str | None


@dataclass
class Scope:
    keys: set[str] = field(default_factory=set)  # of book rows
    trade_ids: set[str] = field(default_factory=set)


def around(
    account: Account,
    keys: Iterable[str] = (),
    trade_ids: Iterable[str] = (),
) -> Scope | None:
    """These rows and trades, with all that bear on their matches.

    Returns None if there are so many that one pass over the whole account is cheaper.
    """
    params = {
        "account": account.pk,
        "window": timedelta(seconds=account.terms.book_window_seconds),
        "limit": MAX_KEYS + 1,
    }
    scope, new_keys, new_ids = Scope(), set(keys), set(trade_ids)
    for _ in range(_MAX_STEPS):
        scope.keys |= new_keys
        reached = _trades_of(new_keys, params) if new_keys else []
        new_ids = (new_ids | set(reached)) - scope.trade_ids
        scope.trade_ids |= new_ids
        if max(len(reached), len(scope.keys), len(scope.trade_ids)) > MAX_KEYS:
            return None
        claimants = fetch(_ROWS, params | {"trades": list(new_ids)}) if new_ids else []
        if len(claimants) > MAX_KEYS:
            return None
        new_keys, new_ids = {key for (key,) in claimants} - scope.keys, set()
        if not new_keys:
            return scope
    return None


def _trades_of(keys: set[str], params: Params) -> list[str]:
    """The trades that these rows match, may match or once matched."""
    claims = fetch_as(_Claim, _CLAIMS, params | {"keys": list(keys)})
    named = list({claim.trade_id for claim in claims if claim.trade_id})
    unnamed = [claim for claim in claims if not claim.trade_id]
    orders = list({claim.order_id for claim in unnamed if claim.order_id})
    bare = [claim for claim in unnamed if not claim.order_id and claim.quantity is not None]
    if not orders and not bare:
        return named
    wanted: Params = {
        "orders": orders,
        "quantity": [claim.quantity for claim in bare],
        "latest": [claim.latest for claim in bare],
        "earliest": [claim.earliest for claim in bare],
        "market": [claim.market for claim in bare],
    }
    return named + [trade_id for (trade_id,) in fetch(_TRADES, params | wanted)]
