"""From the legs to their transfers, the ledger and Kraken's balances."""

from collections import defaultdict
from collections.abc import Iterable
from decimal import Decimal
from itertools import groupby
from operator import attrgetter

from kraken_gateway.replies import parse_balances, parse_ledger
from settlement.reconcile.ordering import Step, in_chain_order
from settlement.reports.pack import layout
from settlement.reports.pack.archive import require
from settlement.reports.pack.legs import Case, Finding


def check_money(case: Case) -> int:
    """Returns how many ledger entries the pack holds."""
    entries = list(case.pack.lines(layout.LEDGER, layout.Entry))
    _check_against_replies(case, entries)
    for leg in case.batch.legs:
        _follow_leg(case, leg, [entry for entry in entries if entry.asset == leg.asset])
    chain_of = attrgetter("asset", "wallet")
    in_order = sorted(entries, key=attrgetter("asset", "wallet", "time"))
    reached = {chain: _follow_chain(case, chain[0], group) for chain, group in groupby(in_order, chain_of)}
    for balance in case.pack.lines(layout.BALANCES, layout.Balance):
        _check_balance(case, balance)
        if Decimal(balance.balance) not in reached.get(chain_of(balance), ()):
            case.findings.append(Finding("balance_not_in_ledger", balance.wallet, balance.asset))
    return len(entries)


def _check_against_replies(case: Case, entries: list[layout.Entry]) -> None:
    held = {entry.id for entry in entries}
    require(len(held) == len(entries), "A ledger entry is in the pack twice.")
    refids = {transfer.id for leg in case.batch.legs for transfer in leg.transfers}
    by_source = defaultdict(list)
    for entry in entries:
        if case.sources.cite(entry.source):
            by_source[entry.source].append(entry)
    for source, rows in by_source.items():
        said = {one.entry_id: one for one in case.sources.parsed(source, parse_ledger)}
        for one in said.values():
            require(one.refid not in refids or one.entry_id in held, f"Ledger entry {one.entry_id} is left out.")
        for row in rows:
            require(row.id in said, f"Ledger entry {row.id} is not in Kraken's reply.")
            asset = case.names.asset(said[row.id].asset)
            theirs = layout.entry_of(said[row.id], asset, row.wallet, row.matched_by_amount, source)
            require(row == theirs, f"Ledger entry {row.id} differs from Kraken's reply.")


def _follow_leg(case: Case, leg: layout.Leg, entries: list[layout.Entry]) -> None:
    half_unit = Decimal("0.5").scaleb(-case.decimals(leg.asset))
    owed, moved = leg.sign(Decimal(leg.amount)), leg.sign(layout.total(one.amount for one in leg.transfers))
    allowed = 0 if case.listed_decimals(leg.asset) is None else half_unit
    if leg.status == "settled" and leg.transfers and abs(moved - owed) > allowed:
        case.findings.append(Finding("transfer_mismatch", case.batch.id, leg.asset, moved - owed))

    def compare(about: str, expected: Decimal, booked: list[str], tolerance: Decimal) -> None:
        difference = layout.total(booked) - expected
        if abs(difference) > tolerance and (booked or leg.status in ("settled", "partially_settled")):
            case.findings.append(
                Finding("ledger_mismatch" if booked else "ledger_missing", about, leg.asset, difference)
            )

    if leg.transfers and case.context.terms.transfer_id_is_refid:
        for refid in dict.fromkeys(transfer.id for transfer in leg.transfers):
            expected = leg.sign(layout.total(one.amount for one in leg.transfers if one.id == refid))
            compare(refid, expected, [entry.amount for entry in entries if entry.refid == refid], half_unit)
    elif leg.transfers or leg.status == "settled":
        booked = [entry.amount for entry in entries if entry.matched_by_amount]
        compare(case.batch.id, moved if leg.transfers else owed, booked, half_unit * max(len(booked), 1))


def _follow_chain(case: Case, asset: str, entries: Iterable[layout.Entry]) -> set[Decimal | None]:
    """Returns the balances that the chain reaches."""
    reached = set()
    for balance, step in in_chain_order(map(_step, entries)):
        reached.add(step.after)
        if balance is not None and step.before is not None and step.before != balance:
            case.findings.append(Finding("ledger_gap", step.entry_id, asset, step.before - balance))
    return reached


def _step(entry: layout.Entry) -> Step:
    change = Decimal(entry.amount) - Decimal(entry.fee)
    after = None if entry.balance is None else Decimal(entry.balance)
    return Step(entry.id, entry.time, None if after is None else after - change, after, change)


def _check_balance(case: Case, row: layout.Balance) -> None:
    if case.sources.cite(row.source):
        said = {case.names.asset(one.asset): one.balance for one in case.sources.parsed(row.source, parse_balances)}
        # A reply leaves out an asset that has been emptied.
        require(said.get(row.asset, 0) == Decimal(row.balance), f"The {row.asset} balance differs from Kraken's reply.")
