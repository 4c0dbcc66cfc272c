"""From the legs to their transfers, the ledger and Kraken's balances."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from decimal import Decimal
from functools import partial
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

from kraken_gateway.names import funds_asset, funds_names
from kraken_gateway.replies import parse_balances, parse_ledger
from settlement.batches.statuses import LegStatus
from settlement.reconcile.rules.ledger_order import Step, in_chain_order
from settlement.reconcile.rules.ledger_sums import leg_disagreements, moved_by, whole_movements
from settlement.reconcile.rules.transfer_sums import transfers_differ
from settlement.reports.pack import layout
from settlement.reports.pack.archive import require
from settlement.reports.pack.legs import Case, Finding, unlisted_parts


class _Claim(NamedTuple):
    """What the legs say moved under one transfer id, or under the batch's if none is listed."""

    refid: str
    amounts: dict[str, Decimal]
    finished: bool  # until then, it needs no entries


class _Booked(NamedTuple):
    refid: str
    asset: str
    amount: Decimal
    fee: Decimal


def check_money(case: Case) -> int:
    """Returns how many ledger entries the pack holds."""
    entries = list(case.pack.lines(layout.LEDGER, layout.Entry))
    _check_against_replies(case, entries)
    for leg in case.batch.legs:
        _add_up_transfers(case, leg)
    _follow_legs(case, entries)
    chain_of = attrgetter("asset", "wallet")
    in_order = sorted(entries, key=attrgetter("asset", "wallet", "time"))
    reached = {
        chain: _follow_chain(case, chain[0], group) for chain, group in groupby(in_order, chain_of)
    }
    for balance in case.pack.lines(layout.BALANCES, layout.Balance):
        in_ledger = reached.get(chain_of(balance)) or reached.get(
            (funds_asset(balance.asset), balance.wallet),
            set(),
        )
        if in_ledger.isdisjoint(_check_balance(case, balance)):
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
            require(
                one.refid not in refids or one.entry_id in held,
                f"Ledger entry {one.entry_id} is left out.",
            )
        for row in rows:
            require(row.id in said, f"Ledger entry {row.id} is not in Kraken's reply.")
            asset = case.names.asset(said[row.id].asset)
            theirs = layout.entry_of(said[row.id], asset, row.wallet, row.matched_by_amount, source)
            require(row == theirs, f"Ledger entry {row.id} differs from Kraken's reply.")


def _add_up_transfers(case: Case, leg: layout.Leg) -> None:
    amount = Decimal(leg.amount)
    transfers = [Decimal(transfer.amount) for transfer in leg.transfers]
    decimals = case.listed_decimals(leg.asset)
    if transfers_differ(
        status=leg.status,
        amount=amount,
        transfers=transfers,
        listed_decimals=decimals,
    ):
        difference = leg.sign(sum(transfers, Decimal(0))) - leg.sign(amount)
        case.findings.append(Finding("transfer_mismatch", case.batch.id, leg.asset, difference))


def _follow_legs(case: Case, entries: list[layout.Entry]) -> None:
    """Find each transfer's entries by its id, or else among those matched by amount."""
    weak = whole_movements(_booked(entry) for entry in entries if entry.matched_by_amount)
    by_id: dict[str, _Claim] = {}
    for leg in case.batch.legs:
        for claim in _claims(case, leg):
            amount = claim.amounts[leg.asset]
            if leg.transfers and case.context.terms.transfer_id_is_refid:
                shared = by_id.setdefault(claim.refid, claim._replace(amounts={})).amounts
                shared[leg.asset] = shared.get(leg.asset, 0) + amount
            else:
                _compare(case, claim, _take_by_amount(case, weak, leg.asset, amount))
    for refid, claim in by_id.items():
        _compare(case, claim, [_booked(entry) for entry in entries if entry.refid == refid])


def _claims(case: Case, leg: layout.Leg) -> Iterator[_Claim]:
    """What the leg says moved.

    The service's check has stored the parts of a short payment, but here they are worked out from
    the pack's ledger. tests/reports/test_agreement.py holds the two ways together.
    """
    finished = leg.status in (LegStatus.SETTLED, LegStatus.PARTIALLY_SETTLED)
    for transfer in leg.transfers:
        yield _Claim(transfer.id, {leg.asset: leg.sign(Decimal(transfer.amount))}, finished)
    if leg.transfers:
        return
    rest = leg.sign(Decimal(leg.amount))
    for refid, part in unlisted_parts(case, leg.asset).items():
        if abs(rest) - abs(part) > _half_unit(case, leg.asset):  # a payment that fell short
            rest -= part
            yield _Claim(refid, {leg.asset: part}, finished)
    if leg.status == LegStatus.SETTLED:
        yield _Claim(case.batch.id, {leg.asset: rest}, finished)


def _take_by_amount(
    case: Case,
    movements: list[list[_Booked]],
    asset: str,
    amount: Decimal,
) -> list[_Booked]:
    for parts in movements:
        same_asset = funds_asset(parts[0].asset) == asset
        if same_asset and abs(moved_by(parts) - amount) <= _half_unit(case, asset):
            movements.remove(parts)
            return parts
    return []


def _compare(case: Case, claim: _Claim, entries: list[_Booked]) -> None:
    if entries or claim.finished:
        kind = "ledger_mismatch" if entries else "ledger_missing"
        wrong = leg_disagreements(claim.amounts, entries, partial(_half_unit, case))
        for asset, booked in wrong.items():
            difference = (booked or 0) - claim.amounts.get(asset, Decimal(0))
            case.findings.append(Finding(kind, claim.refid, asset, difference))


def _half_unit(case: Case, asset: str) -> Decimal:
    known = case.listed_decimals(asset) is not None or asset in case.context.unlisted_decimals
    return Decimal("0.5").scaleb(-case.decimals(asset)) if known else Decimal(0)


def _booked(entry: layout.Entry) -> _Booked:
    return _Booked(entry.refid, entry.asset, Decimal(entry.amount), Decimal(entry.fee))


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


def _check_balance(case: Case, row: layout.Balance) -> set[Decimal]:
    """What the ledger may come to: the balance, or its sum with a .F part that has no entries."""
    balance = Decimal(row.balance)
    if not case.sources.cite(row.source):
        return {balance}
    said = {
        case.names.asset(one.asset): one.balance
        for one in case.sources.parsed(row.source, parse_balances)
    }
    # A reply leaves out an asset that has been emptied.
    require(
        said.get(row.asset, 0) == balance,
        f"The {row.asset} balance differs from Kraken's reply.",
    )
    names = funds_names(funds_asset(row.asset))
    return {balance, sum((said.get(name, Decimal(0)) for name in names), Decimal(0))}
