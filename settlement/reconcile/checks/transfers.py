"""Transfers, deposits and withdrawals against the ledger.

They are few, so any change rechecks them all.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from decimal import Decimal

from django.db.models import Q, QuerySet

from kraken_gateway.names import funds_asset, split_suffix
from settlement.batches.models import Leg, Transfer
from settlement.batches.statuses import LegStatus
from settlement.jobs.queue import CLOCK_SLACK
from settlement.mirror.models import Change, LedgerEntry, Movement, Source
from settlement.mirror.movements import latest_movements
from settlement.reconcile.checks.ledger_entries import (
    Claim,
    Posting,
    compare,
    findings_for,
    unexplained,
)
from settlement.reconcile.findings import Context, Finding, Outcome
from settlement.reconcile.models import EntryLink
from settlement.reconcile.rules.ledger_sums import leg_disagreements, moved_by, whole_movements


def check(context: Context) -> Outcome | None:
    if not context.given(Source.LEDGER):
        return None
    if not context.touched(Change.Topic.BATCH, Change.Topic.MOVEMENT):
        new = context.changed(Change.Topic.ENTRY)
        if new is not None and not any(
            part.filter(entry_id__in=new).exists() for part in _relevant(context)
        ):
            return None
    return Outcome(_Matching(context).findings())


def _relevant(context: Context) -> list[QuerySet[LedgerEntry]]:
    """Kept apart, so that each can use its index."""
    account = context.account
    transfers = Transfer.objects.counted().filter(leg__batch__account=account)
    return [
        account.ledger_entries.counted().filter(condition)
        for condition in (
            Q(type="transfer"),
            Q(refid__in=transfers.values("external_id")),
            Q(refid__in=account.movements.values("refid")),
        )
    ]


class _Matching:
    def __init__(self, context: Context) -> None:
        self.context = context
        # Claims before entries: one that arrived in between would not have had its entries looked
        # for.
        legs = Leg.objects.counted().filter(batch__account=context.account)
        legs = legs.select_related("batch").prefetch_related("transfers")
        self.legs = list(legs.order_by("batch__created_at", "batch__kraken_id", "asset"))
        self.movements = list(latest_movements(context.account))
        entries = {entry.pk: entry for part in _relevant(context) for entry in part}
        self.by_refid: defaultdict[str, list[LedgerEntry]] = defaultdict(list)
        for entry in entries.values():
            self.by_refid[entry.refid].append(entry)
        self.explained: set[str] = set()  # refids
        self.links: set[tuple[int, int, bool]] = set()  # entry, leg, weak

    def findings(self) -> Iterator[Finding]:
        by_id, by_amount = self._leg_claims(self.legs)
        for claim, claimants in by_id:
            entries = self._take(claim.refid)
            self.links |= {
                (entry.pk, leg.pk, False)
                for entry in entries
                for leg in claimants
                if leg.asset == funds_asset(entry.asset)
            }
            yield from self._compare_leg(claim, entries)
        for movement in self.movements:
            yield from self._compare_movement(movement)
        loose = whole_movements(
            entry
            for refid, entries in self.by_refid.items()
            for entry in entries
            if refid not in self.explained and entry.type == "transfer"
        )
        yield from self._match_by_amount(by_amount, loose)
        if self.context.given(Source.BATCHES):
            yield from _unexplained(loose)
        self._store_links()

    def _leg_claims(
        self,
        legs: list[Leg],
    ) -> tuple[list[tuple[Claim, list[Leg]]], list[tuple[Claim, Leg]]]:
        """What the legs say moved: what can be looked up by id, and what only by its amount."""
        by_id: dict[str, tuple[Claim, list[Leg]]] = {}
        by_amount = []
        for leg in legs:
            for claim in _claims(leg):
                if not (leg.listed_transfers and self.context.terms.transfer_id_is_refid):
                    by_amount.append((claim, leg))
                elif claim.refid in by_id:
                    first, claimants = by_id[claim.refid]
                    total = first.amounts.get(leg.asset, 0) + claim.amounts[leg.asset]
                    by_id[claim.refid] = (
                        replace(first, amounts={**first.amounts, leg.asset: total}),
                        [*claimants, leg],
                    )
                else:
                    by_id[claim.refid] = claim, [leg]
        return list(by_id.values()), by_amount

    def _match_by_amount(
        self,
        claims: list[tuple[Claim, Leg]],
        loose: list[list[LedgerEntry]],
    ) -> Iterator[Finding]:
        """The weaker match: each claim takes at most one movement.

        The closest in time pair off first.
        """
        by_asset = defaultdict(list)
        for parts in loose:
            by_asset[funds_asset(parts[0].asset)].append((parts[0], parts))
        candidates = [
            (bool(first.subtype), abs(first.time - claim.time), first.entry_id, index, parts)
            for index, (claim, leg) in enumerate(claims)
            for first, parts in by_asset[leg.asset]
            if first.time >= leg.batch.created_at - CLOCK_SLACK
            and abs(moved_by(parts) - claim.amounts[leg.asset]) <= self._tolerance(leg.asset)
        ]
        unmatched, taken = dict(enumerate(claims)), set()
        for *_, index, parts in sorted(candidates, key=lambda candidate: candidate[:4]):
            if index in unmatched and parts[0] not in taken:
                claim, leg = unmatched.pop(index)
                taken.add(parts[0])
                self.links |= {(entry.pk, leg.pk, True) for entry in parts}
                yield from self._compare_leg(claim, parts)
        loose[:] = [parts for parts in loose if parts[0] not in taken]
        for claim, _ in unmatched.values():
            yield from self._compare_leg(claim, [])

    def _compare_leg(self, claim: Claim, entries: list[LedgerEntry]) -> Iterator[Finding]:
        wrong = leg_disagreements(claim.amounts, entries, self._tolerance)
        return findings_for(claim, [_posting(entry) for entry in entries], wrong)

    def _compare_movement(self, movement: Movement) -> Iterator[Finding]:
        entries = self._take(movement.refid)
        # Kraken does not say whether a status's amount is before or after its fee, so either may
        # agree.
        postings = [_after_fee(entry) for entry in entries]
        booked = sum(posting.amount for posting in postings)
        if movement.status == "pending":
            return
        net = movement.amount if booked == movement.amount else movement.amount - movement.fee
        failed = movement.status == "failed"
        claim = Claim(
            noun=f"failed {movement.kind}" if failed else movement.kind,
            refid=movement.refid,
            amounts={split_suffix(movement.asset)[0]: Decimal(0) if failed else net},
            time=movement.time,
        )
        for finding in compare(claim, postings, self._tolerance):
            # A movement keeps the time when it began, which may be days before it was booked or
            # reversed.
            revised = Movement.objects.filter(
                account=movement.account_id,
                refid=movement.refid,
                pk__lt=movement.pk,
            )
            yield replace(finding, occurred_at=movement.seen_at) if revised.exists() else finding

    def _take(self, refid: str) -> list[LedgerEntry]:
        self.explained.add(refid)
        return self.by_refid.get(refid, [])

    def _tolerance(self, asset: str) -> Decimal:
        return self.context.precision.unit(asset) / 2

    def _store_links(self) -> None:
        held = EntryLink.objects.filter(account=self.context.account)
        stored = {tuple(link): pk for pk, *link in held.values_list("pk", "entry", "leg", "weak")}
        held.filter(pk__in=[pk for link, pk in stored.items() if link not in self.links]).delete()
        EntryLink.objects.bulk_create(
            EntryLink(account=self.context.account, entry_id=entry, leg_id=leg, weak=weak)
            for entry, leg, weak in self.links
            if (entry, leg, weak) not in stored
        )


def _unexplained(movements: list[list[LedgerEntry]]) -> Iterator[Finding]:
    for parts in movements:
        first = min(parts, key=lambda entry: entry.entry_id)
        # A move between USD and USD.F, say, changes nothing that the firm can spend.
        stays_within = (
            len(parts) > 1 and not moved_by(parts) and not any(part.fee for part in parts)
        )
        if not stays_within and not all(part.subtype for part in parts):
            postings = [_posting(part) for part in parts]
            yield unexplained(
                first.entry_id,
                postings,
                refid=first.refid,
                lacks="leg or instruction",
                awaits=Source.BATCHES,
            )


def _claims(leg: Leg) -> Iterator[Claim]:
    batch_id = leg.batch.kraken_id
    for transfer in leg.paid_parts:
        yield Claim(
            noun="transfer",
            refid=transfer.external_id,
            amounts={leg.asset: leg.sign(transfer.amount)},
            time=leg.settled_at or transfer.seen_at,
            batch=batch_id,
            finished=leg.status in (LegStatus.SETTLED, LegStatus.PARTIALLY_SETTLED),
        )
    if leg.status == LegStatus.SETTLED and not leg.listed_transfers:
        time = leg.settled_at or leg.batch.updated_at or leg.batch.created_at
        rest = leg.sign(leg.amount - sum(transfer.amount for transfer in leg.paid_parts))
        yield Claim(
            noun="batch",
            refid=batch_id,
            amounts={leg.asset: rest},
            time=time,
            batch=batch_id,
        )


def _posting(entry: LedgerEntry) -> Posting:
    return Posting(entry.entry_id, entry.asset, entry.amount, entry.time)


def _after_fee(entry: LedgerEntry) -> Posting:
    return _posting(entry)._replace(amount=entry.amount - entry.fee)
