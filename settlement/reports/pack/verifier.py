"""Verifying a pack from its own contents: no database, no network and no Django."""

from dataclasses import dataclass
from datetime import datetime
from decimal import Context, localcontext
from pathlib import Path
from typing import IO

from settlement.reports.pack import layout
from settlement.reports.pack.approvals import check_instructions
from settlement.reports.pack.archive import Pack, open_pack, require
from settlement.reports.pack.legs import Case, Finding, check_batch, check_legs, check_trades
from settlement.reports.pack.money import check_money
from settlement.reports.pack.sources import Sources

_EXACT = Context(prec=400)  # holds any sum of the amounts that the format allows


@dataclass(frozen=True)
class Verified:
    sha256: str
    context: layout.Context
    batch: layout.Batch
    proofs: dict[str, str]
    trade_count: int
    entry_count: int
    instructions: list[layout.Instruction]
    findings: list[Finding]  # worked out from the pack
    breaks: list[layout.Break]  # as the service recorded them
    # files that are not in the pack, and how many rows came from each
    unchecked: list[tuple[layout.Source, int]]
    completed_at: datetime | None  # None unless one of Kraken's replies in the pack gives the time


def verify(file: IO[bytes] | Path, sha256: str | None = None) -> Verified:
    """Raises CheckFailed or UnreadablePack.

    Breaks are no failure: a pack is true to a bad day as well.
    """
    with open_pack(file) as pack, localcontext(_EXACT):
        require(
            sha256 in (None, pack.sha256),
            f"The manifest's SHA-256 is {pack.sha256}, not {sha256}.",
        )
        pack.check_manifest()
        case = _open_case(pack)
        history = check_batch(case)
        trade_count = check_trades(case, history.named)
        proofs = check_legs(case)
        entry_count = check_money(case)
        instructions = check_instructions(case, history)
        breaks = list(pack.lines(layout.BREAKS, layout.Break))
        case.sources.check_all_cited()
        # Last, so that a figure which Kraken's replies contradict is named as such.
        for name in layout.RECORDS:
            same = case.batch.records.get(name) == pack.members[name].sha256
            require(same, f"{name} is not the file that {layout.BATCH} was drawn up with.")
    unchecked = [
        (one, case.sources.cited[one.id])
        for one in case.sources.by_id.values()
        if one.kind != "reply"
    ]
    return Verified(
        pack.sha256,
        case.context,
        case.batch,
        proofs,
        trade_count,
        entry_count,
        instructions,
        case.findings,
        breaks,
        unchecked,
        history.completed_at,
    )


def _open_case(pack: Pack) -> Case:
    for name in (layout.BATCH, *layout.RECORDS):
        require(name in pack.members, f"{name} is missing.")
    context, sources = pack.document(layout.CONTEXT, layout.Context), Sources(pack)
    return Case(
        pack,
        sources,
        sources.names(context),
        context,
        pack.document(layout.BATCH, layout.Batch),
    )
