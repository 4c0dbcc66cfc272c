"""A file's figures against Kraken's.

They are compared afresh each time, so a dispute ends once Kraken agrees.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal

from accounts.terms import Terms
from kraken_gateway.names import Names
from settlement.batches.models import Batch
from settlement.batches.netting import Flow, net_flows
from settlement.batches.provenance import (
    TRADE_IDS,
    TRANSFER,
    all_figures,
    batches_from_files,
    from_upload,
    state_of,
)
from settlement.db import Params, fetch
from settlement.mirror.models import RecordConflict, Source
from settlement.mirror.precedence import ENTRIES, TRADES, Comparison
from settlement.mirror.reference import names_for
from settlement.reconcile.findings import Context

Figures = Mapping[str, str]

# Kraken's row of the same version, or else the next, or else the last.
_NEAREST_VERSION = "old.version >= new.version DESC, abs(old.version - new.version),"
# Kraken's history may leave out a trade's earlier revisions. A file that has one contradicts
# nothing, unless it dates that revision after Kraken's next, or a batch took the trade before then,
# so that the file would decide its proof.
_MERELY_EARLIER = """new.version < old.version AND new.revised_at <= old.revised_at AND NOT EXISTS (
    SELECT FROM batches_batchtrade named JOIN batches_batch batch ON batch.id = named.batch_id
    WHERE named.account_id = %(account)s AND named.trade_id = old.trade_id
    AND NOT named.set_aside AND batch.created_at < old.revised_at
    AND (differing <> '{status}' OR new.status = 'cancelled')
)"""


@dataclass(frozen=True)
class Dispute:
    conflict: RecordConflict
    figures: Sequence[tuple[str, str | None, str | None]]  # label, Kraken's, the file's
    asset: str
    difference: Decimal | None  # what the file says that the firm got, less what Kraken says
    awaits: str = ""


Judged = Iterator[tuple[int, Dispute | None]]


def judge_against_kraken(
    context: Context,
    conflicts: list[RecordConflict],
) -> dict[int, Dispute | None]:
    """By the conflict's id: None where Kraken agrees.

    A conflict between two files or two replies is left out.
    """
    trades = [conflict for conflict in conflicts if "market" in conflict.offered]
    entries = [conflict for conflict in conflicts if "refid" in conflict.offered]
    batches = [
        conflict for conflict in conflicts if not {"market", "refid"} & conflict.offered.keys()
    ]
    return dict(
        [
            *_rows(context, TRADES, trades),
            *_rows(context, ENTRIES, entries),
            *_batches(context, batches),
        ],
    )


def trade_money(trade: Figures) -> dict[str, Decimal]:
    """What a trade moves, per asset, the quote first.

    An unlisted pair's assets are called "base" and "quote".
    """
    base, quote = trade["base"] or "base", trade["quote"] or "quote"
    amounts = (Decimal(trade[name]) for name in ("quantity", "amount", "fee"))
    flow = Flow(base, quote, trade["side"], trade["fee_asset"], False, *amounts)
    moved = net_flows([] if trade["status"] == "cancelled" else [flow], Terms()).amounts
    return {quote: moved[quote], **moved}


def first_difference(
    kraken: Mapping[str, Decimal],
    file: Mapping[str, Decimal],
) -> tuple[str, Decimal | None]:
    """A break has one asset, so it takes the first in which money differs."""
    for asset in {**kraken, **file}:
        if difference := file.get(asset, Decimal(0)) - kraken.get(asset, Decimal(0)):
            return "" if asset in ("base", "quote") else asset, difference
    return "", None


def _rows(context: Context, comparison: Comparison, conflicts: list[RecordConflict]) -> Judged:
    by_id = {conflict.pk: conflict for conflict in conflicts}
    params = {"account": context.account.pk, "ids": list(by_id)}
    for pk, kraken, differing, harmless in _compare(comparison, params) if by_id else ():
        conflict = by_id[pk]
        if not conflict.from_file:
            # Kraken's reply has since taken the place of a file
            if conflict.offered.items() <= kraken.items():
                yield pk, None
        elif harmless or not differing:
            yield pk, None
        else:
            yield pk, _row_dispute(comparison, conflict, kraken, differing)


def _compare(comparison: Comparison, params: Params) -> list[tuple[int, Figures, list[str], bool]]:
    """Compare each conflict with Kraken's own record, where Kraken has sent that record.

    A row has the conflict's id, Kraken's figures, the fields that differ, and whether the
    difference is harmless.
    """
    nearest, harmless = (
        (_NEAREST_VERSION, _MERELY_EARLIER) if comparison is TRADES else ("", "false")
    )
    return fetch(
        f"""SELECT conflict.id, {comparison.figures("old")}::json, differing, {harmless}
        FROM mirror_recordconflict conflict,
        jsonb_populate_record(NULL::{comparison.table}, offered) new,
        LATERAL (
            SELECT old.*, differing
            FROM {comparison.rows(from_file=False)} old, {comparison.differing} differing
            WHERE old.{comparison.key} = conflict.record_id COLLATE "C"
            ORDER BY {nearest} cardinality(differing) LIMIT 1
        ) old WHERE conflict.id = ANY(%(ids)s)""",
        params,
    )


def _row_dispute(
    comparison: Comparison,
    conflict: RecordConflict,
    kraken: Figures,
    differing: list[str],
) -> Dispute:
    # A figure that differs only in its rounding or spelling is taken as Kraken's.
    file = {**kraken, **{name: conflict.offered[name] for name in differing}}
    if comparison is TRADES:
        if "market" in differing:
            file |= {name: conflict.offered.get(name, "") for name in ("base", "quote")}
        asset, difference = first_difference(trade_money(kraken), trade_money(file))
    else:
        asset, difference = first_difference(_entry_money(kraken), _entry_money(file))
        if difference is None and "balance" in differing:
            difference = Decimal(file["balance"]) - Decimal(kraken["balance"])
        asset = asset or kraken["asset"]
    return Dispute(
        conflict,
        [(name, kraken[name], file[name]) for name in differing],
        asset,
        difference,
    )


def _entry_money(entry: Figures) -> dict[str, Decimal]:
    return {entry["asset"]: Decimal(entry["amount"]) - Decimal(entry["fee"])}


def _batches(context: Context, conflicts: list[RecordConflict]) -> Judged:
    if not conflicts:
        return
    account, names = context.account, names_for(context.account)
    shown = account.batches.exclude(pk__in=batches_from_files(account))
    named = shown.filter(kraken_id__in={conflict.record_id for conflict in conflicts})
    states = {batch.kraken_id: (batch, _krakens_states(batch, names)) for batch in named}
    for conflict in conflicts:
        batch, said = states.get(conflict.record_id, (None, []))
        if batch and said:
            yield (
                conflict.pk,
                _batch_dispute(conflict, batch, said, _in_common_names(conflict.offered, names)),
            )


def _krakens_states(batch: Batch, names: Names) -> list[Figures]:
    """All that Kraken has said of the batch, oldest first.

    A saved reply may be from any of those moments.
    """
    revisions = list(batch.revisions.order_by("id"))
    krakens = [
        one for one in revisions if not from_upload(one) or (batch.read_at and one == revisions[-1])
    ]
    return [_in_common_names(all_figures(state_of(revision)), names) for revision in krakens]


def _in_common_names(figures: Figures, names: Names) -> Figures:
    """A label ends with its asset."""
    renamed = {}
    for label, text in figures.items():
        head, space, asset = label.rpartition(" ")
        renamed[head + space + names.asset(asset)] = text
    return renamed


def _batch_dispute(
    conflict: RecordConflict,
    batch: Batch,
    said: list[Figures],
    file: Figures,
) -> Dispute | None:
    def is_leg(label: str) -> bool:
        return label != TRADE_IDS and not label.startswith(TRANSFER)

    def legs(figures: Figures) -> Figures:
        return {label: text for label, text in figures.items() if is_leg(label)}

    kraken = said[-1]
    differing = []
    if legs(file) not in map(legs, said):
        differing += [
            asset
            for asset in sorted({**legs(kraken), **legs(file)})
            if kraken.get(asset) != file.get(asset)
        ]
    unheard = [
        label
        for label in file
        if not is_leg(label) and all(one.get(label) != file[label] for one in said)
    ]
    if TRADE_IDS in unheard and batch.named_count is not None:
        differing.append(TRADE_IDS)
    # A list of batches leaves transfers out, and a file may be a moment ahead of our last read.
    awaits = "" if differing else Source.BATCHES
    differing += [label for label in unheard if label != TRADE_IDS and batch.read_at]
    if not differing:
        return None
    money = [label for label in differing if is_leg(label)] or [
        label for label in differing if label != TRADE_IDS
    ]
    asset, difference = first_difference(_batch_money(kraken, money), _batch_money(file, money))
    figures = [(label, kraken.get(label), file.get(label)) for label in differing]
    return Dispute(conflict, figures, asset, difference, awaits)


def _batch_money(figures: Figures, labels: list[str]) -> dict[str, Decimal]:
    moved: dict[str, Decimal] = {}
    for label in filter(figures.__contains__, labels):
        asset = label.rpartition(" ")[2]
        direction, _, amount = figures[label].rpartition(" ")
        moved[asset] = moved.get(asset, 0) + (
            -Decimal(amount) if direction == "outgoing" else Decimal(amount)
        )
    return moved
