"""Netting the trades that no batch has taken yet.

Only this reads the trades; everything else reads its result.
"""

import hashlib
from collections import Counter, defaultdict
from datetime import datetime
from decimal import Decimal
from typing import Any, NamedTuple

from django.db import transaction
from django.db.models import Max
from django.utils import timezone

from accounts.locks import Lock, lock
from accounts.models import Account
from kraken_gateway.records import ASSET_KINDS
from settlement.batches.netting import flow_of, net_flows
from settlement.db import fetch, fetch_as, plain, sql_file
from settlement.funding.models import Projection
from settlement.mirror.models import Trade

EVERY_ASSET = ""
_PENDING = "Pending trades left out until Kraken confirms them: {count:,}."
_LEFT_BEHIND = "Trades counted here although the last batch passed them over: {count:,}."
_UNSIDED = (
    "Trades sized in their quote asset, whose direction is a guess until quote_sized_side is"
    " set: {count:,}."
)
_UNNAMED = "Trades left out because Kraken's listing does not name their assets: {count:,}."
# Whether the stream of Prime trades has ever been read whole.
_STREAMED = """EXISTS (
    SELECT FROM mirror_feed
    WHERE account_id = %(account)s AND source = 'prime_trades' AND complete_until IS NOT NULL
)"""
_UNBATCHED_TRADES = sql_file(__file__, "unbatched_trades")


class _Group(NamedTuple):
    trades: int
    oldest_at: datetime
    confirmed: bool
    left_behind: bool  # the latest batch was made after these trades, and did not take them
    base: str
    quote: str
    side: str
    fee_asset: str
    quote_sized: bool
    quantity: Decimal
    amount: Decimal
    fee: Decimal


def latest_projection(account: Account, asset_kind: str) -> Projection | None:
    return account.projections.filter(asset_kind=asset_kind).order_by("-made_at", "-id").first()


def basis_of(account: Account, asset_kind: str) -> str:
    """A digest of what a projection rests on, besides the trades.

    It changes whenever an old trade could have entered or left a batch, or would net differently.
    """
    [(batches, streamed)] = fetch(
        f"""SELECT md5(string_agg(id || ':' || trades_digest, ',' ORDER BY id)), {_STREAMED}
        FROM batches_batch
        WHERE account_id = %(account)s AND asset_kind = %(kind)s AND NOT set_aside
            AND (withdrawn_at IS NULL OR named_count IS NOT NULL)""",
        {"account": account.pk, "kind": asset_kind},
    )
    terms = account.terms
    return hashlib.sha256(
        f"{batches} {streamed} {terms.fees_netted} {terms.quote_sized_side}".encode(),
    ).hexdigest()


def project(account: Account) -> None:
    """Bring the stored projections up to date."""
    with transaction.atomic():
        # With the lock held no load is under way, so no Prime trade can later get a lower id.
        lock(account, Lock.PRIME_TRADES)
        last_row = Trade.objects.aggregate(last=Max("id"))["last"] or 0
    with transaction.atomic():
        lock(account, Lock.PROJECTION)
        for asset_kind in ASSET_KINDS:
            _project_kind(account, asset_kind, last_row)


def _project_kind(account: Account, asset_kind: str, last_row: int) -> None:
    """Bring the projection of one kind of asset up to date.

    All trades are searched only when the basis has changed. Otherwise the search starts at the
    oldest trade that is new or in no batch.
    """
    now, basis, since = timezone.now(), basis_of(account, asset_kind), None
    previous = latest_projection(account, asset_kind)
    if previous and previous.basis == basis:
        oldest_new = _oldest_new_trade(previous)
        if oldest_new is None:
            previous.checked_at = now
            previous.last_trade_row = max(last_row, previous.last_trade_row)
            previous.save(update_fields=["checked_at", "last_trade_row"])
            return
        since = min(oldest_new, previous.oldest_trade_at or oldest_new)
    groups = _unbatched_trades(account, asset_kind, since)
    counted = [group for group in groups if group.confirmed and group.base]
    nets = net_flows((flow_of(group) for group in counted), account.terms).amounts
    account.projections.create(
        asset_kind=asset_kind,
        nets={asset: plain(amount) for asset, amount in nets.items()},
        trade_count=sum(group.trades for group in counted),
        doubts=_doubts(groups, sides_known=account.terms.quote_sized_side != "unknown"),
        basis=basis,
        last_trade_row=last_row,
        oldest_trade_at=min((group.oldest_at for group in groups), default=None),
        made_at=now,
        checked_at=now,
    )


def _oldest_new_trade(previous: Projection) -> datetime | None:
    # The count keeps the planner from walking the index of times, through every old trade, for the
    # minimum.
    [(_, oldest)] = fetch(
        """SELECT count(*), min(executed_at) FROM mirror_trade
        WHERE id > %(row)s AND account_id = %(account)s
            AND source = 'prime' AND asset_kind = %(kind)s""",
        {
            "row": previous.last_trade_row,
            "account": previous.account_id,
            "kind": previous.asset_kind,
        },
    )
    return oldest if isinstance(oldest, datetime) else None


def _unbatched_trades(account: Account, asset_kind: str, since: datetime | None) -> list[_Group]:
    batches = account.batches.counted().filter(asset_kind=asset_kind, withdrawn_at=None)
    params: dict[str, Any] = {
        "account": account.pk,
        "kind": asset_kind,
        "since": since,
        "last_batch": batches.aggregate(at=Max("created_at"))["at"],
        # A batch whose trades Kraken has yet to list is taken to hold all that came before it.
        "last_unlisted": batches.filter(named_count=None).aggregate(at=Max("created_at"))["at"],
    }
    period = []
    if since:
        period.append("AND executed_at >= %(since)s")
    if params["last_unlisted"]:
        period.append("AND executed_at > %(last_unlisted)s")
    sql = _UNBATCHED_TRADES.format(streamed=_STREAMED, period=" ".join(period))
    return fetch_as(_Group, sql, params)


def _doubts(groups: list[_Group], *, sides_known: bool) -> dict[str, list[str]]:
    counts: Counter[tuple[str, str]] = Counter()
    for group in groups:
        applies = {
            _UNNAMED: not group.base,
            _PENDING: not group.confirmed,
            _LEFT_BEHIND: group.confirmed and group.left_behind,
            _UNSIDED: group.confirmed and group.quote_sized and not sides_known,
        }
        for asset in (group.base, group.quote) if group.base else (EVERY_ASSET,):
            counts.update(
                {(asset, sentence): group.trades for sentence, holds in applies.items() if holds},
            )
    doubts = defaultdict(list)
    for (asset, sentence), count in sorted(counts.items()):
        doubts[asset].append(sentence.format(count=count))
    return dict(doubts)
