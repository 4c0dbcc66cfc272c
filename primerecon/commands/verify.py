"""Check an evidence pack, offline. Exit 0: it verifies. 1: a check failed. 2: it cannot be read."""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path

from primerecon.commands import sha256_hex
from settlement.reports.pack import layout
from settlement.reports.pack.archive import CheckFailed, UnreadablePack
from settlement.reports.pack.verifier import Verified, verify

EXIT_FAILED, EXIT_UNREADABLE = 1, 2
MAX_LISTED = 50
TIME_FORMAT = "%Y-%m-%d %H:%M:%S %Z"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("pack", type=Path, metavar="PACK", help="the ZIP file")
    parser.add_argument(
        "--sha256",
        type=sha256_hex,
        metavar="HEX",
        help="the manifest's hash, from the audit log",
    )


def run(args: argparse.Namespace) -> int:
    try:
        verified = verify(args.pack, args.sha256)
    except CheckFailed as error:
        print(_printable(f"{args.pack}: FAILED. {error}"), file=sys.stderr)
        return EXIT_FAILED
    except UnreadablePack as error:
        print(_printable(f"{args.pack}: {error}"), file=sys.stderr)
        return EXIT_UNREADABLE
    for line in _report(verified, pinned=bool(args.sha256)):
        print(_printable(line))
    return 0


def _report(pack: Verified, *, pinned: bool) -> Iterator[str]:
    batch, context = pack.batch, pack.context
    completed = f" on {pack.completed_at:{TIME_FORMAT}}" if pack.completed_at else ""
    yield f"Batch {batch.id} of {context.account}: {batch.status}{completed}"
    yield f"Pack made on {context.made_at:{TIME_FORMAT}}"
    yield f"Trades: {pack.trade_count:,}. Ledger entries: {pack.entry_count:,}."
    yield from _section("Legs", [_leg(leg, pack.proofs[leg.asset]) for leg in batch.legs])
    yield from _section(
        "Payments",
        [_payment(one) for one in pack.instructions if one.kind == "settle_leg"],
    )
    found = [
        f"{one.kind} {one.about}"
        + (f" {one.asset}" if one.asset else "")
        + (f" {one.difference:f}" if one.difference else "")
        for one in pack.findings
    ]
    yield from _section("Disagreements in the evidence", found)
    yield from _section(
        "Breaks that the service recorded",
        [f"{b.kind}, {b.status}: {b.summary}" for b in pack.breaks],
    )
    files = [
        f"{rows:,} from {one.kind} {one.origin}, SHA-256 {one.sha256}"
        for one, rows in pack.unchecked
    ]
    yield from _section("Rows with no reply from Kraken to check them against", files)
    yield f"Manifest SHA-256: {pack.sha256}" + (
        "" if pinned else " (not pinned: give --sha256 from the audit log)"
    )
    clean = not pack.findings and not any(one.present for one in pack.breaks)
    yield "The pack verifies." if clean else "The pack verifies, and shows breaks."


def _section(title: str, lines: list[str]) -> Iterator[str]:
    yield f"{title}:" if lines else f"{title}: none"
    yield from (f"  {line}" for line in lines[:MAX_LISTED])
    if len(lines) > MAX_LISTED:
        yield f"  and {len(lines) - MAX_LISTED:,} more"


def _leg(leg: layout.Leg, proof: str) -> str:
    return (
        f"{leg.asset} {leg.direction} {leg.amount}, {leg.status};"
        f" trades net to {leg.our_net or 'unknown'}: {proof}"
    )


def _payment(one: layout.Instruction) -> str:
    approvers = ", ".join(approval.approver for approval in one.approvals)
    allowed_by = approvers or (
        f"policy version {one.authority.version}" if one.authority else "nobody"
    )
    override = f"; override: {one.override_reason}" if one.override_reason else ""
    people = f"requested by {one.requested_by or 'the service'}, approved by {allowed_by}"
    return f"{one.figures['outstanding']} {one.figures['asset']}, {one.state}; {people}{override}"


def _printable(text: str) -> str:
    """A pack's text must not steer the terminal, or forge a line of the report."""
    return "".join(character if character.isprintable() else " " for character in text)
