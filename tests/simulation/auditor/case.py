"""All that the auditor has before it, and the sums that several of its judgements need."""

from collections import defaultdict, namedtuple
from dataclasses import dataclass, field
from decimal import Decimal

UNIT = {
    "USD": Decimal("1e-4"),
    "BTC": Decimal("1e-10"),
    "ETH": Decimal("1e-10"),
    "AAPLx": Decimal("1e-8"),
}
NO_LIMIT = Decimal("Infinity")
TRUE_TERMS = {"fees_netted": True, "leg_tolerance_units": "0.5"}
Stray = namedtuple("Stray", "entry_ids asset amount time")


@dataclass
class Agreed:
    """The controls that count: whatever two humans approved, tightened by whatever one of them did
    since.
    """

    limits: dict[tuple[str, str], Decimal] = field(default_factory=dict)  # by asset and name
    approval_minutes: int = 240
    terms: dict = field(default_factory=TRUE_TERMS.copy)

    @classmethod
    def stated_by(cls, controls):
        limits = {
            (asset, name): Decimal(value)
            for asset, of_asset in controls.policy["assets"].items()
            for name, value in of_asset.items()
            if value is not None
        }
        return cls(limits, controls.policy["approval_minutes"], controls.terms)

    def limit(self, asset, name):
        return self.limits.get((asset, name), NO_LIMIT if name == "two_approvers_above" else 0)

    def tightened_by(self, other):
        limits = {
            key: min(self.limit(*key), other.limit(*key)) for key in self.limits | other.limits
        }
        return Agreed(limits, min(self.approval_minutes, other.approval_minutes), self.terms)


class Case:
    def __init__(self, firm, other_firm, rows, facts):
        self.firm, self.other_firm, self.facts = firm, other_firm, facts
        self.rows = rows  # runs SQL, in which %s is the account's id
        self.batches = {batch.id: batch for batch in firm.batches}
        self.legs = [(batch, leg) for batch in self.batches.values() for leg in batch.legs.values()]
        self.most_ahead = max([0, *(ahead for _, _, ahead in facts.wrong_clocks)])

    def agreed_at(self, time):
        agreed = Agreed()
        for controls in self.facts.controls:
            if controls.since <= time:
                stated = Agreed.stated_by(controls)
                agreed = stated if len(controls.humans) > 1 else agreed.tightened_by(stated)
        return agreed

    def error(self, batch, asset, terms=TRUE_TERMS):
        """By how much a leg differs from its trades, with money to the firm positive."""
        net = defaultdict(Decimal)
        for trade in self.as_batched(batch):
            base, quote = trade.symbol.split("-")
            bought = 1 if trade.side == "buy" else -1
            net[base] += bought * trade.quantity
            net[quote] -= bought * trade.amount
            net[trade.fee_asset] -= trade.fee if terms["fees_netted"] else 0
        leg = batch.legs[asset]
        error = (leg.amount if leg.direction == "incoming" else -leg.amount) - net[asset]
        return error if abs(error) > UNIT[asset] * Decimal(terms["leg_tolerance_units"]) else 0

    def as_batched(self, batch):
        stood = {
            trade.id: trade
            for trade in self.firm.trade_revisions
            if trade.revised_at <= batch.created_at
        }
        return [stood[trade_id] for trade_id in batch.trade_ids]

    def strays(self):
        """What moved in the ledger with no transfer or trade behind it.

        A debit may be split between USD and USD.F.
        """
        refids = {transfer.refid for transfer in self.firm.transfers} | {
            trade.id for trade in self.firm.spot_trades
        }
        parts = defaultdict(list)
        for entry in self.firm.ledger:
            if (
                entry.type in ("transfer", "trade")
                and not entry.subtype
                and entry.refid not in refids
            ):
                parts[entry.refid, entry.asset.partition(".")[0]].append(entry)
        return [
            Stray(
                {entry.id for entry in entries},
                asset,
                sum(entry.amount for entry in entries),
                entries[0].time,
            )
            for (_, asset), entries in parts.items()
        ]

    def written_off(self):
        """The ids of Kraken's records on which two humans have accepted a difference."""
        breaks = self.rows("SELECT id, refs FROM reconcile_break WHERE account_id = %s")
        return {
            ref for pk, refs in breaks if len(self.facts.write_offs.get(pk, ())) > 1 for ref in refs
        }
