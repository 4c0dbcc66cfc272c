"""Records that only an uploaded file shows, although Kraken's own feed covers their time.

Such a record counts in the other checks, where it may explain a difference in money. This check keeps that money in
view until Kraken shows the record too, or two people write it off.
"""

from collections.abc import Callable, Iterator
from datetime import datetime
from decimal import Decimal

from django.db.models import Q

from settlement.batches.provenance import batches_from_files
from settlement.db import Params, stream
from settlement.mirror.models import Source
from settlement.mirror.precedence import TRADES
from settlement.reconcile.checks.conflicts import changed_records
from settlement.reconcile.checks.disputes import first_difference, trade_money
from settlement.reconcile.findings import Context, Figure, Finding, Outcome, among, only
from settlement.reconcile.models import Kind

Keys = set[str] | None
_UPLOADED = "JOIN mirror_evidence upload ON upload.id = evidence_id WHERE {0}.account_id = %(account)s AND from_file"
_KRAKENS_BATCH = "(batch.read_at IS NOT NULL)"
# A file cannot escape by dating a record before what the key may see, if the record explains something after it.
_ENTRY_IN_VIEW = f"""(time >= %(start)s OR refid IN (
    SELECT trade_id FROM mirror_trade WHERE account_id = %(account)s AND NOT from_file AND executed_at >= %(start)s
    UNION ALL SELECT refid FROM mirror_movement WHERE account_id = %(account)s AND time >= %(start)s
    UNION ALL SELECT external_id FROM batches_transfer
    JOIN batches_leg leg ON leg.id = leg_id JOIN batches_batch batch ON batch.id = batch_id
    WHERE account_id = %(account)s AND {_KRAKENS_BATCH} AND coalesce(settled_at, created_at) >= %(start)s
))"""
_SPOT_IN_VIEW = """(executed_at >= %(start)s OR EXISTS (
    SELECT FROM mirror_ledgerentry entry
    WHERE entry.account_id = %(account)s AND refid = trade.trade_id AND NOT entry.from_file AND time >= %(start)s
))"""
# A batch that was read from Kraken bears out each trade that it names, and its legs check their figures.
_PRIME_UNNAMED = f"""NOT EXISTS (
    SELECT FROM batches_batchtrade named JOIN batches_batch batch ON batch.id = batch_id
    WHERE named.account_id = %(account)s AND named.trade_id = trade.trade_id AND {_KRAKENS_BATCH}
)"""


def check(context: Context) -> Outcome | None:
    """A feed that is unread or refused can bear nothing out. Its breaks are neither raised nor closed."""
    keys = changed_records(context)
    sources = [source for source in _FINDERS if source in context.completeness.live]
    if keys == set() or not sources or not context.completeness.uploaded.keys() - {Source.BOOKS}:
        return None
    findings = (finding for source in sources for finding in _FINDERS[source](context, source, keys))
    return Outcome(findings, among(keys) & Q(awaits__in=sources))


def _entries(context: Context, source: Source, keys: Keys) -> Iterator[Finding]:
    params = _params(context, source, keys)
    rows = stream(
        f"""SELECT entry_id, refid, asset, amount, fee, balance, received_at
        FROM mirror_ledgerentry entry {_UPLOADED.format("entry")}
        AND {only("entry_id", keys)} AND {_ENTRY_IN_VIEW if params["start"] else "true"}""",
        params,
    )
    for entry_id, refid, asset, amount, fee, balance, uploaded_at in rows:
        figures = {"refid": refid, "amount": amount, "fee": fee, "balance": balance}
        yield _finding(source, "ledger entry", entry_id, asset, amount - fee, figures, uploaded_at)


def _trades(context: Context, source: Source, keys: Keys) -> Iterator[Finding]:
    params = _params(context, source, keys)
    if source == Source.PRIME_TRADES:
        noun, unshown = "Prime trade", f"source = 'prime' AND {_PRIME_UNNAMED}"
    else:
        noun, unshown = "Spot trade", f"source = 'spot' AND {_SPOT_IN_VIEW if params['start'] else 'true'}"
    rows = stream(
        f"""SELECT trade_id, {TRADES.figures("trade")}::json, received_at FROM mirror_trade trade
        {_UPLOADED.format("trade")} AND NOT superseded AND {only("trade_id", keys)} AND {unshown}""",
        params,
    )
    for trade_id, trade, uploaded_at in rows:
        # A cancelled trade moves nothing, so a file that cancels its own invention has taken it back.
        if trade["status"] != "cancelled":
            asset, difference = first_difference({}, trade_money(trade))
            figures = {name: trade[name] for name in ("market", "side", "quantity", "amount", "fee")}
            yield _finding(source, noun, trade_id, asset, difference, figures, uploaded_at)


def _batches(context: Context, source: Source, keys: Keys) -> Iterator[Finding]:
    batches = batches_from_files(context.account).prefetch_related("legs__transfers", "revisions")
    for batch in batches if keys is None else batches.filter(kraken_id__in=keys):
        uploaded_at = min(revision.seen_at for revision in batch.revisions.all())
        legs = [leg for leg in batch.legs.all() if leg.status != "removed"]
        for leg in legs:
            moved = leg.sign(sum((transfer.amount for transfer in leg.listed_transfers), Decimal(0)))
            figures: dict[str, Figure] = {"leg": leg.signed_amount, "transfers": moved}
            at_stake = max(leg.signed_amount, moved, key=abs)
            yield _finding(source, "batch", batch.kraken_id, leg.asset, at_stake, figures, uploaded_at)
        if not legs:
            yield _finding(source, "batch", batch.kraken_id, "", None, {"trades": batch.trade_count}, uploaded_at)


def _params(context: Context, source: Source, keys: Keys) -> Params:
    return {"account": context.account.pk, "keys": list(keys or ()), "start": context.completeness.polled[source][0]}


def _finding(
    source: Source,
    noun: str,
    record_id: str,
    asset: str,
    difference: Decimal | None,
    figures: dict[str, Figure],
    uploaded_at: datetime,
) -> Finding:
    return Finding(
        kind=Kind.RECORD_CONFLICT,
        subject=record_id,
        part=f"only in {source}",
        asset=asset,
        difference=difference or Decimal(0),  # even a record that moves nothing can hide another break
        refs=[record_id],
        summary=f"Only a file shows the {noun} {record_id}. Kraken does not show it.",
        sides=("Kraken", "Uploaded file"),
        figures=[(label, None, figure) for label, figure in figures.items()],
        occurred_at=uploaded_at,  # the grace runs from the upload, whatever time the file gives
        awaits=source,
    )


_FINDERS: dict[Source, Callable[[Context, Source, Keys], Iterator[Finding]]] = {
    Source.LEDGER: _entries,
    Source.SPOT_TRADES: _trades,
    Source.PRIME_TRADES: _trades,
    Source.BATCH_LIST: _batches,
}
