"""From Kraken's replies to the batch and its trades, and from the trades to the legs."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal
from functools import cache
from itertools import accumulate
from typing import NamedTuple

import msgspec

from accounts.terms import Terms
from kraken_gateway import records
from kraken_gateway.names import Names, funds_asset
from settlement.batches.netting import (
    Flow,
    Version,
    as_it_stood,
    change_since,
    digest_of_trades,
    leg_tolerance,
    net_flows,
    still_owed,
)
from settlement.batches.statuses import BatchStatus, LegStatus
from settlement.reports.pack import layout
from settlement.reports.pack.archive import Pack, require
from settlement.reports.pack.sources import Sources

MAX_TOLERANCE_UNITS = 1_000_000
_STATUS_RANK = {"pending": -1, "confirmed": 0, "cancelled": 2}


class Finding(NamedTuple):
    """Where the evidence itself disagrees. It is reported, and is no fault in the pack."""

    kind: str
    about: str
    asset: str = ""
    difference: Decimal | None = None


class Owed(NamedTuple):
    """A leg in one of the batch's states, as a payment's figures describe it."""

    asset: str
    direction: str
    amount: Decimal
    outstanding: Decimal
    trade_count: int | None
    trades_digest: str


@dataclass
class Case:
    """A pack that is being verified, with the findings so far."""

    pack: Pack
    sources: Sources
    names: Names
    context: layout.Context
    batch: layout.Batch
    findings: list[Finding] = field(default_factory=list)

    def listed_decimals(self, asset: str) -> int | None:
        return {self.names.asset(row.code): row.decimals for row in self.context.assets}.get(asset)

    def decimals(self, asset: str) -> int:
        listed = self.listed_decimals(asset)
        require(
            listed is not None or asset in self.context.unlisted_decimals,
            f"The decimals of {asset} are missing.",
        )
        return self.context.unlisted_decimals[asset] if listed is None else listed


class History(NamedTuple):
    owed: set[Owed]
    named: Counter[str] | None  # None where the list of trades came from a file
    whole: bool  # every state is in the pack
    completed_at: datetime | None  # Kraken's time of the first reply that calls the batch completed


def check_batch(case: Case) -> History:
    """Go through the states that Kraken reported. The last must be the pack's."""
    owed: set[Owed] = set()
    said: records.Batch | None = None
    named: Counter[str] | None = Counter()
    count, digest, whole = None, "", True
    completed_at = None
    for source in case.batch.sources:
        if not case.sources.cite(source):
            said, named, whole = None, None, False
            continue
        said = case.sources.batch(source, case.batch.id)
        is_completed = said.status == BatchStatus.COMPLETED
        completed_at = (completed_at or said.updated_at) if is_completed else None
        if said.trade_ids is not None:
            named, count = Counter(said.trade_ids), len(said.trade_ids)
            digest = digest_of_trades(said.trade_ids)
        owed |= {
            Owed(case.names.asset(leg.asset), leg.direction, leg.amount, outstanding, count, digest)
            for leg in said.legs
            for outstanding in _outstanding(case, leg)
        }
    if said:
        _compare_batch(case, said)
    require(
        not whole or case.batch.trades_listed == (count is not None),
        "trades_listed differs from Kraken's replies.",
    )
    return History(owed, named, whole, completed_at)


def _outstanding(case: Case, leg: records.Leg) -> list[Decimal]:
    """Each amount that the service may have taken as still owed on the leg."""
    if leg.transfers or leg.status in (LegStatus.SETTLED, LegStatus.UNSETTLED):
        paid = [transfer.amount for transfer in leg.transfers]
        return [still_owed(status=leg.status, amount=leg.amount, paid=paid)]
    # Kraken's reply looks the same after each short payment. Only the ledger tells them apart.
    parts = unlisted_parts(case, case.names.asset(leg.asset))
    totals = accumulate(map(abs, parts.values()), initial=Decimal(0))
    return [still_owed(status=leg.status, amount=leg.amount, paid=[total]) for total in totals]


def unlisted_parts(case: Case, asset: str) -> dict[str, Decimal]:
    """What the ledger shows for a leg with no listed transfers: amounts by refid, oldest first."""
    matched = [
        entry for entry in case.pack.lines(layout.LEDGER, layout.Entry) if entry.matched_by_amount
    ]
    parts: defaultdict[str, Decimal] = defaultdict(Decimal)
    for entry in sorted(matched, key=lambda entry: entry.time):
        if funds_asset(entry.asset) == asset:
            parts[entry.refid or entry.id] += Decimal(entry.amount)
    return parts


def _compare_batch(case: Case, said: records.Batch) -> None:
    for name in ("asset_kind", "status", "confirmed", "created_at", "trade_count"):
        require(
            getattr(case.batch, name) == getattr(said, name),
            f"The batch's {name} differs from Kraken's reply.",
        )
    theirs = {case.names.asset(leg.asset): leg for leg in said.legs}
    require(
        sorted(theirs) == sorted(leg.asset for leg in case.batch.legs),
        "The legs are not those in Kraken's reply.",
    )
    for leg in case.batch.legs:
        other = theirs[leg.asset]
        same = (leg.direction, Decimal(leg.amount), leg.status) == (
            other.direction,
            other.amount,
            other.status,
        )
        require(same, f"The {leg.asset} leg differs from Kraken's reply.")
        transfers = sorted((transfer.id, Decimal(transfer.amount)) for transfer in leg.transfers)
        require(
            transfers
            == sorted((transfer.external_id, transfer.amount) for transfer in other.transfers)
            or (said.trade_ids is None and not other.transfers),
            f"The {leg.asset} leg's transfers differ from Kraken's reply.",
        )


def check_trades(case: Case, named: Counter[str] | None) -> int:
    """Each revision must be in its reply, and no revision in those replies may be left out.

    Returns how many trades.
    """
    unseen: defaultdict[int, dict[bytes, str]] = defaultdict(dict)
    ranks: dict[str, tuple[int, ...]] = {}
    names_in_all = 0
    for trade in case.pack.lines(layout.TRADES, layout.Trade):
        require(trade.id not in ranks, f"Trade {trade.id} is in the pack twice.")
        require(
            named is None or named[trade.id] == trade.times_named,
            f"Kraken's batch does not so name {trade.id}.",
        )
        ranks[trade.id] = order = tuple(map(_rank, trade.revisions))
        require(
            list(order) == sorted(set(order)),
            f"The revisions of trade {trade.id} are out of order.",
        )
        names_in_all += trade.times_named
        for revision in trade.revisions:
            if case.sources.cite(revision.source):
                unseen[revision.source][_fingerprint(trade.id, revision)] = trade.id
    require(
        named is None or len(named) == len(ranks),
        "Kraken's batch names trades that the pack leaves out.",
    )
    asset = cache(case.names.asset)
    for source, wanted in unseen.items():
        for said in case.sources.trades(source):
            if said.trade_id in ranks:
                revision = layout.revision_of(said, asset(said.fee_asset), source)
                require(
                    _rank(revision) in ranks[said.trade_id],
                    f"A revision of trade {said.trade_id} is left out.",
                )
                wanted.pop(_fingerprint(said.trade_id, revision), None)
        require(not wanted, f"Trade {next(iter(wanted.values()), '')} differs from Kraken's reply.")
    if case.batch.trades_listed and names_in_all != case.batch.trade_count:
        case.findings.append(Finding("batch_count", case.batch.id))
    return len(ranks)


def _rank(revision: layout.Revision) -> int:
    return revision.revision * 4 + _STATUS_RANK.get(revision.status, 1)


def _fingerprint(trade_id: str, revision: layout.Revision) -> bytes:
    return hashlib.blake2b(msgspec.json.encode((trade_id, revision)), digest_size=16).digest()


def check_legs(case: Case) -> dict[str, str]:
    """Net the trades again. Returns each leg's proof."""
    stated = case.context.terms
    require(
        0 <= Decimal(stated.leg_tolerance_units) <= MAX_TOLERANCE_UNITS,
        "The terms' tolerance is out of range.",
    )
    terms = Terms(
        fees_netted=stated.fees_netted,
        quote_sized_side=stated.quote_sized_side,
        leg_decimals=stated.leg_decimals,
        leg_tolerance_units=Decimal(stated.leg_tolerance_units),
    )
    netting = _Netting(case)
    net = net_flows(netting.flows(case.pack.lines(layout.TRADES, layout.Trade)), terms)
    proofs = {}
    legs = {leg.asset: leg for leg in case.batch.legs}
    for asset in sorted(legs.keys() | net.amounts.keys()):
        leg, tolerance = legs.get(asset), leg_tolerance(asset, case.decimals(asset), terms)
        ours = net.amounts[asset] if netting.complete and asset not in net.unsided else None
        if leg:
            recorded = None if leg.our_net is None else Decimal(leg.our_net)
            require(
                recorded == ours,
                f"The {asset} trades net to {ours}, but the pack says {leg.our_net}.",
            )
            require(
                Decimal(leg.tolerance) == tolerance,
                f"The {asset} leg's tolerance does not follow from the terms.",
            )
        difference = None if ours is None else (leg.sign(Decimal(leg.amount)) if leg else 0) - ours
        if difference is not None and abs(difference) <= tolerance:
            proofs[asset] = "proven"
        elif difference is None or asset in netting.guessed:
            proofs[asset] = "unproven"
        else:
            proofs[asset] = "mismatch"
            case.findings.append(Finding("leg_mismatch", case.batch.id, asset, difference))
    return {asset: proofs[asset] for asset in legs}


class _Netting:
    def __init__(self, case: Case) -> None:
        self.case, self.pair = case, cache(case.names.pair)
        self.complete = case.batch.trades_listed
        self.guessed: set[str] = set()

    def flows(self, trades: Iterable[layout.Trade]) -> Iterator[Flow]:
        made_at = self.case.batch.created_at
        for trade in trades:
            if not trade.revisions:
                self.complete = False
                self.case.findings.append(Finding("batch_trade_missing", trade.id))
                continue
            versions = [self._version(revision) for revision in trade.revisions]
            stood, certain = as_it_stood(versions, made_at)
            if change_since(versions, made_at):
                self.case.findings.append(Finding("trade_changed", trade.id))
            if not certain:
                self.guessed |= {stood.flow.base, stood.flow.quote, stood.flow.fee_asset}
            if stood.status != "cancelled":
                if stood.flow.base:
                    yield stood.flow
                else:
                    self.complete = False

    def _version(self, row: layout.Revision) -> Version:
        base, quote = self.pair(row.symbol) or ("", "")
        figures = Decimal(row.quantity), Decimal(row.amount), Decimal(row.fee)
        flow = Flow(base, quote, row.side, row.fee_asset, row.quote_sized, *figures)
        return Version(row.revision, row.status, row.revised_at, flow)
