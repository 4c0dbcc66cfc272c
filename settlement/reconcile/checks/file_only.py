"""Records that only an uploaded file shows, although Kraken's own feed covers their time.

Such a record is set aside, so no other check sees it. This check reports it until Kraken shows the
record too, or two people write it off.
"""

from collections.abc import Callable, Iterator
from datetime import datetime
from decimal import Decimal
from itertools import groupby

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
_SET_ASIDE = """JOIN mirror_evidence upload ON upload.id = evidence_id
    WHERE {0}.account_id = %(account)s AND from_file AND set_aside"""


def check(context: Context) -> Outcome | None:
    """A feed that is unread or refused can bear nothing out.

    Its breaks are neither raised nor closed.
    """
    keys = changed_records(context)
    sources = [source for source in _FINDERS if source in context.completeness.live]
    if keys == set() or not sources or not context.completeness.uploaded.keys() - {Source.BOOKS}:
        return None
    findings = (
        finding for source in sources for finding in _FINDERS[source](context, source, keys)
    )
    return Outcome(findings, among(keys) & Q(awaits__in=sources))


def _entries(context: Context, source: Source, keys: Keys) -> Iterator[Finding]:
    params = _params(context, keys)
    rows = stream(
        f"""SELECT entry_id, refid, asset, amount, fee, balance, received_at
        FROM mirror_ledgerentry entry {_SET_ASIDE.format("entry")}
        AND {only("entry_id", keys)}""",
        params,
    )
    for entry_id, refid, asset, amount, fee, balance, uploaded_at in rows:
        figures = {"refid": refid, "amount": amount, "fee": fee, "balance": balance}
        yield _finding(source, "ledger entry", entry_id, asset, amount - fee, figures, uploaded_at)


def _trades(context: Context, source: Source, keys: Keys) -> Iterator[Finding]:
    """Trades that only a file shows, each with its largest revision in each asset.

    Showing the largest means that a later file cannot shrink the break or cancel it.
    """
    kind = "prime" if source == Source.PRIME_TRADES else "spot"
    rows = stream(
        f"""SELECT trade_id, {TRADES.figures("trade")}::json, received_at FROM mirror_trade trade
        {_SET_ASIDE.format("trade")} AND source = %(kind)s AND {only("trade_id", keys)}
        ORDER BY trade_id, trade.id""",
        _params(context, keys) | {"kind": kind},
    )
    for trade_id, revisions in groupby(rows, key=lambda row: row[0]):
        largest: dict[str, Finding] = {}
        for _, trade, uploaded_at in revisions:
            # A cancelled trade is reported with the money that the file says was cancelled.
            asset, difference = first_difference({}, trade_money(trade | {"status": "confirmed"}))
            figures = {
                name: trade[name]
                for name in ("market", "side", "quantity", "amount", "fee", "status")
            }
            finding = _finding(
                source,
                f"{kind.title()} trade",
                trade_id,
                asset,
                difference,
                figures,
                uploaded_at,
            )
            largest[asset] = max(
                largest.get(asset, finding),
                finding,
                key=lambda one: abs(one.difference or Decimal(0)),
            )
        yield from largest.values()


def _batches(context: Context, source: Source, keys: Keys) -> Iterator[Finding]:
    batches = batches_from_files(context.account).prefetch_related("legs__transfers", "revisions")
    for batch in batches if keys is None else batches.filter(kraken_id__in=keys):
        uploaded_at = min(revision.seen_at for revision in batch.revisions.all())
        legs = batch.legs.all()
        for leg in legs:
            moved = leg.sign(sum((transfer.amount for transfer in leg.transfers.all()), Decimal(0)))
            figures: dict[str, Figure] = {"leg": leg.signed_amount, "transfers": moved}
            at_stake = max(leg.signed_amount, moved, key=abs)
            yield _finding(
                source,
                "batch",
                batch.kraken_id,
                leg.asset,
                at_stake,
                figures,
                uploaded_at,
            )
        if not legs:
            yield _finding(
                source,
                "batch",
                batch.kraken_id,
                "",
                None,
                {"trades": batch.trade_count},
                uploaded_at,
            )


def _params(context: Context, keys: Keys) -> Params:
    return {"account": context.account.pk, "keys": list(keys or ())}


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
        difference=difference or Decimal(0),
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
