"""Comparing a trade or a transfer with the ledger entries that carry its id."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from typing import NamedTuple

from settlement.db import plain
from settlement.mirror.models import Source
from settlement.reconcile.findings import Finding
from settlement.reconcile.models import Kind
from settlement.reconcile.rules.ledger_sums import Disagreements, Tolerance, disagreements, totals


class Posting(NamedTuple):
    entry_id: str
    asset: str
    amount: Decimal
    time: datetime


@dataclass(frozen=True, kw_only=True)
class Claim:
    """Something that says money moved."""

    noun: str  # "transfer", "trade", "deposit"
    refid: str
    amounts: Mapping[str, Decimal]  # per asset, positive to the firm
    time: datetime
    batch: str = ""
    finished: bool = True  # until then, it needs no entries


def sum_by_asset(postings: Iterable[Posting]) -> dict[str, Decimal]:
    return totals((posting.asset, posting.amount) for posting in postings)


def compare(claim: Claim, postings: Sequence[Posting], tolerance: Tolerance) -> Iterator[Finding]:
    return findings_for(
        claim,
        postings,
        disagreements(claim.amounts, sum_by_asset(postings), tolerance),
    )


def findings_for(
    claim: Claim,
    postings: Sequence[Posting],
    wrong: Disagreements,
) -> Iterator[Finding]:
    if postings:
        yield from (_mismatch(claim, postings, asset, found) for asset, found in wrong.items())
    elif wrong and claim.finished:
        yield _missing(claim)


def _missing(claim: Claim) -> Finding:
    (asset, amount), *others = claim.amounts.items()
    size = "" if others else f" ({plain(amount)} {asset})"
    return Finding(
        kind=Kind.LEDGER_MISSING,
        subject=claim.refid,
        batch=claim.batch,
        asset="" if others else asset,
        difference=None if others else -amount,
        refs=_refs(claim, ()),
        summary=f"The ledger has no entry for {claim.noun} {claim.refid}{size}.",
        sides=(claim.noun.capitalize(), "Ledger"),
        figures=[(asset, amount, None) for asset, amount in claim.amounts.items()],
        occurred_at=claim.time,
        awaits=Source.LEDGER,
    )


def _mismatch(
    claim: Claim,
    postings: Sequence[Posting],
    asset: str,
    found: Decimal | None,
) -> Finding:
    expected, booked = claim.amounts.get(asset, Decimal(0)), found or Decimal(0)
    return Finding(
        kind=Kind.LEDGER_MISMATCH,
        subject=claim.refid,
        batch=claim.batch,
        asset=asset,
        difference=booked - expected,
        refs=_refs(claim, postings),
        summary=f"{claim.noun.capitalize()} {claim.refid} is for {plain(expected)} {asset}, "
        f"but the ledger shows {plain(booked)}.",
        sides=(claim.noun.capitalize(), "Ledger"),
        figures=[("amount", expected, found)],
        occurred_at=max(posting.time for posting in postings),
        # The rest of its entries may be on the next page. If a whole side is absent, or a reversal,
        # it may be late.
        awaits=Source.LEDGER,
        graced=found is None or not any(claim.amounts.values()),
    )


def _refs(claim: Claim, postings: Sequence[Posting]) -> list[str]:
    refs = [claim.refid, *sorted(posting.entry_id for posting in postings), claim.batch]
    return [ref for ref in dict.fromkeys(refs) if ref]


def unexplained(
    subject: str,
    postings: Sequence[Posting],
    *,
    refid: str,
    lacks: str,
    awaits: Source,
) -> Finding:
    sums = sum_by_asset(postings)
    asset, amount = min(sums.items())
    moved = " and ".join(f"{plain(amount)} {asset}" for asset, amount in sorted(sums.items()))
    return Finding(
        kind=Kind.LEDGER_UNEXPLAINED,
        subject=subject,
        asset=asset if len(sums) == 1 else "",
        difference=amount if len(sums) == 1 else None,
        refs=[*sorted(posting.entry_id for posting in postings), *filter(None, [refid])],
        summary=(
            f"The ledger shows {moved} under {refid or 'no reference'}, which no {lacks} explains."
        ),
        sides=(lacks[0].upper() + lacks[1:], "Ledger"),
        figures=[(asset, None, amount) for asset, amount in sorted(sums.items())],
        occurred_at=max(posting.time for posting in postings),
        awaits=awaits,
    )
