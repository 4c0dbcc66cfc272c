"""Why the ledger lacks an entry, has one too many, shows another amount, or has a gap."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime
from decimal import Decimal
from functools import cached_property
from typing import NamedTuple

from django.db.models import Max, Min

from kraken_gateway.names import split_suffix
from settlement.batches.models import Leg
from settlement.batches.statuses import LegStatus
from settlement.db import fetch_as, sql_file
from settlement.jobs.queue import CLOCK_SLACK
from settlement.mirror.models import LedgerEntry
from settlement.reconcile.breaks.cases import Case
from settlement.reconcile.causes.base import Cause, peers, several, slip
from settlement.reconcile.causes.legs import paid_twice
from settlement.reconcile.findings import Context
from settlement.reconcile.models import Kind

Money = tuple[str, Decimal]  # an asset and a signed amount
_ENTRIES_IN_OTHER_WALLETS = sql_file(__file__, "entries_in_other_wallets")


class _EntryElsewhere(NamedTuple):
    key: int
    entry_id: str
    asset: str
    wallet: str


class _Rule:
    def __init__(self, context: Context) -> None:
        self.context = context

    @cached_property
    def lacking(self) -> dict[Money, list[Case]]:
        return self._by_money(Kind.LEDGER_MISSING)

    @cached_property
    def spare(self) -> dict[Money, list[Case]]:
        return self._by_money(Kind.LEDGER_UNEXPLAINED)

    def _by_money(self, kind: Kind) -> dict[Money, list[Case]]:
        index = defaultdict(list)
        for case in peers(self.context, kind):
            for money in _monies(case):
                index[money].append(case)
        return dict(index)

    def _entries(self, ids: set[str]) -> dict[str, LedgerEntry]:
        return {
            entry.entry_id: entry
            for entry in self.context.account.ledger_entries.filter(entry_id__in=ids)
        }

    def _elsewhere(
        self,
        wanted: dict[int, tuple[LedgerEntry, Decimal]],
        *,
        before: str,
        after: str,
    ) -> dict[int, Cause]:
        """For each break, an entry of the wanted size and time in the asset's other wallets."""
        chains = list(self.context.account.chains.values_list("asset", "wallet"))
        probes = [
            {"key": key, "asset": asset, "wallet": wallet, "at": entry.time, "size": amount}
            for key, (entry, amount) in wanted.items()
            for asset, wallet in chains
            if (asset, wallet) != (entry.asset, entry.wallet)
            and split_suffix(asset)[0] == split_suffix(entry.asset)[0]
        ]
        if not probes:
            return {}
        rows = fetch_as(
            _EntryElsewhere,
            _ENTRIES_IN_OTHER_WALLETS,
            {
                "probes": json.dumps(probes, default=str),
                "account": self.context.account.pk,
                "before": before,
                "after": after,
            },
        )
        found = defaultdict(list)
        for key, entry_id, asset, wallet in rows:
            found[key].append(f"{entry_id} ({asset} in {wallet})")
        title = "Amounts that match an entry in another wallet"
        return {
            key: Cause(
                "other_wallet",
                f"It matches an entry in another wallet: {' or '.join(fits[:3])}.",
                title,
            )
            for key, fits in found.items()
        }


class MissingRule(_Rule):
    def __call__(self, cases: Sequence[Case]) -> Iterator[tuple[Case, Cause | None]]:
        for case in cases:
            yield case, self._under_another_id(case) or self._in_a_gap(case) or self._outside(case)

    @cached_property
    def gaps(self) -> dict[Money, list[Case]]:
        return self._by_money(Kind.LEDGER_GAP)

    @cached_property
    def period(self) -> tuple[datetime | None, datetime | None]:
        entries = self.context.account.ledger_entries.counted()
        ends = entries.aggregate(first=Min("time"), last=Max("time"))
        return ends["first"], ends["last"]

    def _under_another_id(self, case: Case) -> Cause | None:
        fits = _twins(case, self.spare)
        if len(fits) > 1:
            return several([fit.refs[0] for fit in fits], noun="entries", case=case)
        return (
            _other_id(case, f"It matches entry {fits[0].refs[0]}, which has another reference.")
            if fits
            else None
        )

    def _in_a_gap(self, case: Case) -> Cause | None:
        gaps = [gap for money in _monies(case) for gap in self.gaps.get(money, [])[:4]]
        if fits := [
            gap.refs[0] for gap in gaps if gap.occurred_at >= case.occurred_at - CLOCK_SLACK
        ]:
            return _lost(case, f"It equals the gap before entry {' or '.join(fits)}.")
        return None

    def _outside(self, case: Case) -> Cause | None:
        first, last = self.period
        if (
            first is None
            or last is None
            or first - CLOCK_SLACK <= case.occurred_at <= last + CLOCK_SLACK
        ):
            return None
        side, edge = ("before", first) if case.occurred_at < first else ("after", last)
        sentence = (
            f"It dates from {side} all the ledger entries that we hold ({edge:%Y-%m-%d %H:%M:%S}"
            " UTC)."
        )
        return Cause(
            "outside_ledger",
            sentence,
            f"Records from {side} the ledger that we hold",
            side,
        )


class UnexplainedRule(_Rule):
    def __call__(self, cases: Sequence[Case]) -> Iterator[tuple[Case, Cause | None]]:
        entries = self._entries({case.subject for case in cases if case.found_by == "transfers"})
        wanted = {
            case.id: (entry, -entry.amount)
            for case in cases
            if (entry := entries.get(case.subject))
        }
        elsewhere = self._elsewhere(wanted, before="1 minute", after="1 minute")
        for case in cases:
            lacking, money = _twins(case, self.lacking), next(iter(_monies(case)), ("", Decimal(0)))
            # With more such entries than transfers that lack one, at least one entry is a repeat.
            if lacking and 0 < len(self.spare.get(money, ())) <= len(self.lacking[money]):
                yield case, self._lacked(case, lacking)
            else:
                yield case, self._repeated(case) or elsewhere.get(case.id)

    @cached_property
    def legs(self) -> dict[Money, list[Leg]]:
        """By their whole amounts, and by those of their transfers."""
        index = defaultdict(list)
        legs = Leg.objects.counted().filter(batch__account=self.context.account)
        legs = legs.exclude(status=LegStatus.REMOVED)
        for leg in (
            legs.select_related("batch")
            .prefetch_related("transfers")
            .order_by("-batch__created_at")
        ):
            for amount in {leg.amount, *(transfer.amount for transfer in leg.listed_transfers)}:
                index[leg.asset, leg.sign(amount)].append(leg)
        return dict(index)

    def _lacked(self, case: Case, lacking: list[Case]) -> Cause:
        if len(lacking) > 1:
            return several(
                [fit.subject for fit in lacking],
                noun="records that lack an entry",
                case=case,
            )
        noun = "trade" if lacking[0].found_by == "spot" else "transfer"
        return _other_id(
            lacking[0],
            f"It matches the entry that {noun} {lacking[0].subject} lacks.",
        )

    def _repeated(self, case: Case) -> Cause | None:
        if case.difference is None or case.found_by != "transfers":
            return None
        legs = self.legs.get((case.asset, case.difference), [])
        legs = [leg for leg in legs if leg.batch.created_at - CLOCK_SLACK <= case.occurred_at]
        if not legs:
            return None
        name = f"the {case.asset} leg of batch {' or '.join(str(leg.batch) for leg in legs[:3])}"
        if any(leg.status == LegStatus.SETTLED or leg.listed_transfers for leg in legs):
            sentence = f"It repeats {name}: it may have been paid twice."
        else:
            sentence = (
                f"It equals {name}, which Kraken does not show as settled:"
                " paying that may pay it twice."
            )
        return paid_twice(str(legs[0].batch), case.asset, sentence)


class MismatchRule(_Rule):
    def __call__(self, cases: Sequence[Case]) -> Iterator[tuple[Case, Cause | None]]:
        entries = self._entries({ref for case in cases for ref in case.refs[1:]})
        trades = self.context.account.trades.counted().filter(
            trade_id__in={case.subject for case in cases},
            source="spot",
        )
        # A Spot trade states its fee in the quote asset, so it can only explain a difference in the
        # cost.
        stated_fees = {
            (id_, cost): fee for id_, cost, fee in trades.values_list("trade_id", "amount", "fee")
        }
        for case in cases:
            own = [entries[ref] for ref in case.refs if ref in entries]
            own = [entry for entry in own if split_suffix(entry.asset)[0] == case.asset]
            cost = abs(case.number("amount") or Decimal(0))
            yield case, self._cause(case, own, stated_fees.get((case.subject, cost)))

    def _cause(
        self,
        case: Case,
        entries: list[LedgerEntry],
        stated_fee: Decimal | None,
    ) -> Cause | None:
        expected, found = case.numbers("amount")
        if expected is None or found is None:
            return None
        # A leg's entries are compared after their fees, which must not disguise a second payment.
        excess = (sum(entry.amount for entry in entries) if case.batch else found) - expected
        tolerance = self.context.precision.unit(case.asset) / 2
        charged = sum(entry.fee for entry in entries)
        if case.batch and charged and abs(excess) <= tolerance:
            sentence = (
                "The difference equals the fee that the ledger charged on this transfer,"
                " which no leg states."
            )
            return Cause("transfer_fee", sentence, "Settlement transfers that were charged a fee")
        extra = [entry.entry_id for entry in entries if entry.amount == excess]
        if expected and extra:
            if case.batch and excess * expected > 0:
                sentence = (
                    f"The excess equals entry {' or '.join(extra)}:"
                    " the leg may have been paid twice."
                )
                return paid_twice(case.batch, case.asset, sentence)
            sentence = (
                f"The difference equals entry {' or '.join(extra)},"
                " one too many under this reference."
            )
            return Cause("extra_entry", sentence, "References with an entry too many")
        if any(
            fee and abs(abs(found - expected) - fee) <= tolerance for fee in (charged, stated_fee)
        ):
            sentence = (
                f"The difference equals the fee of {case.subject}: one amount includes the fee."
            )
            return Cause(
                "includes_fee",
                sentence,
                "Ledger amounts that differ by their fee",
                "ledger",
            )
        return slip(expected, found, where="Entries")


class GapRule(_Rule):
    def __call__(self, cases: Sequence[Case]) -> Iterator[tuple[Case, Cause | None]]:
        entries = self._entries({case.refs[0] for case in cases})
        wanted = {
            case.id: (entries[case.refs[0]], case.difference) for case in cases if case.difference
        }
        elsewhere = self._elsewhere(wanted, before="1 day", after="1 second")
        for case in cases:
            own = self._own(case, entries[case.refs[0]])
            yield case, own or self._lacked(case) or elsewhere.get(case.id)

    def _own(self, case: Case, entry: LedgerEntry) -> Cause | None:
        if entry.fee and abs(case.difference or 0) == abs(entry.fee):
            return Cause(
                "entry_fee",
                f"It equals the fee of entry {entry.entry_id}.",
                "Gaps that equal an entry's fee",
            )
        if case.difference == entry.fee - entry.amount:
            sentence = f"Entry {entry.entry_id} leaves the balance unmoved."
            return Cause("unmoved", sentence, "Entries that leave the balance unmoved")
        return slip(entry.amount, entry.amount + (case.difference or 0), where="Balance moves")

    def _lacked(self, case: Case) -> Cause | None:
        fits = [fit for money in _monies(case) for fit in self.lacking.get(money, [])[:4]]
        fits = [fit for fit in fits if fit.occurred_at - CLOCK_SLACK <= case.occurred_at]
        if len(fits) > 1:
            return several(
                [fit.subject for fit in fits],
                noun="records that lack an entry",
                case=case,
            )
        return (
            _lost(fits[0], f"It equals the entry that {fits[0].subject} lacks.") if fits else None
        )


def _monies(case: Case) -> list[Money]:
    if case.kind == Kind.LEDGER_GAP:
        return [(split_suffix(case.asset)[0], case.difference or Decimal(0))]
    return sorted((asset, amount) for asset in case.rows if (amount := case.number(asset)))


def _twins(case: Case, index: dict[Money, list[Case]]) -> list[Case]:
    """The breaks from the same check whose amounts are all the same."""
    monies = _monies(case)
    nearby = index.get(monies[0], [])[:20] if monies else []
    return [
        other for other in nearby if other.found_by == case.found_by and _monies(other) == monies
    ]


def _other_id(lacking: Case, sentence: str) -> Cause:
    if not lacking.batch:
        return Cause("other_reference", sentence, "Entries booked under another reference")
    title = "Transfers booked under another reference (transfer_id_is_refid)"
    return Cause(
        "other_reference",
        f"{sentence} See the setting transfer_id_is_refid.",
        title,
        "transfers",
    )


def _lost(lacking: Case, sentence: str) -> Cause:
    return Cause(
        "lost_entry",
        sentence,
        f"The ledger that we hold lacks {lacking.subject}",
        lacking.subject,
    )
