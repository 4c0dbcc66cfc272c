"""A batch's statement: the same tables for the page, the CSV and the workbook."""

from collections.abc import Iterator
from decimal import Decimal
from itertools import groupby
from operator import attrgetter

from django.utils import timezone

from settlement.batches.models import Batch, Leg, Transfer
from settlement.batches.netting import as_it_stood
from settlement.batches.proof import Netted, Proof, work_out
from settlement.batches.statuses import LegStatus
from settlement.instructions.models import Instruction
from settlement.mirror.models import Trade
from settlement.mirror.reference import Precision
from settlement.reports import records
from settlement.reports.tables import ROWS_PER_FETCH, Table, table_of

_TRADE_FIELDS = (
    "trade_id",
    "revision",
    "status",
    "executed_at",
    "symbol",
    "side",
    "quote_sized",
    "quantity",
    "price",
    "amount",
    "fee",
    "fee_asset",
)


class Statement:
    """Amounts that can go either way are positive to the firm."""

    def __init__(self, batch: Batch, proof: Proof | None = None) -> None:
        self.batch, self.made_at = batch, timezone.now()
        self.proof = proof or work_out(batch, batch.account.terms, Precision(batch.account))

    def tables(self) -> list[Table]:
        return [
            self.summary(),
            self.legs(),
            self.transfers(),
            self.ledger(),
            self.instructions(),
            self.approvals(),
            self.breaks(),
            self.trades(),
        ]

    def summary(self) -> Table:
        batch, terms = self.batch, self.batch.account.terms
        facts = {
            "account": batch.account.name,
            "batch": batch.kraken_id,
            "asset_kind": batch.asset_kind,
            "status": batch.status,
            "confirmed": batch.confirmed,
            "created_at": batch.created_at,
            "trade_count": batch.trade_count,
            "trades_not_held": self.proof.netted.missing,
            "fees_netted": terms.fees_netted,
            "quote_sized_side": terms.quote_sized_side,
            "last_read_at": batch.read_at,
            "statement_made_at": self.made_at,
        }
        return Table("batch", ("item", "value"), facts.items())

    def legs(self) -> Table:
        headings = (
            "asset",
            "direction",
            "kraken_amount",
            "our_amount",
            "difference",
            "tolerance",
            "proof",
            "status",
            "settled_at",
            "note",
        )
        absent = [
            (
                asset,
                "",
                None,
                net,
                -net,
                None,
                Leg.Proof.MISMATCH,
                "",
                None,
                "Kraken's batch has no leg in this asset.",
            )
            for asset, net in self.proof.without_leg.items()
        ]
        return Table("legs", headings, [*map(_leg_row, self.proof.legs), *absent])

    def transfers(self) -> Table:
        listed = Transfer.objects.filter(leg__in=self.proof.legs, listed=True)
        transfers = listed.select_related("leg")
        return table_of(
            "transfers",
            {
                "asset": "leg.asset",
                "transfer_id": "external_id",
                "amount": _signed,
                "seen_at": "seen_at",
            },
            transfers.order_by("leg__asset", "id"),
        )

    def ledger(self) -> Table:
        weak = records.weak_links(self.batch)
        names = ("asset", "entry_id", "refid", "time", "wallet", "amount", "fee", "balance")
        matched = {"matched_by": lambda entry: "amount" if entry.pk in weak else "id"}
        return table_of(
            "ledger",
            {**{name: name for name in names}, **matched},
            records.entries_of(self.batch),
        )

    def instructions(self) -> Table:
        return table_of(
            "instructions",
            {
                "instruction": "pk",
                "summary": "summary",
                "state": "state",
                "requested_by": lambda one: (
                    one.requested_by.username if one.requested_by else "the service"
                ),
                "requested_at": "requested_at",
                "approved_by": _approved_by,
                "override_reason": "override_reason",
                "sent_at": "sent_at",
                "detail": "detail",
            },
            records.instructions_of(self.batch),
        )

    def approvals(self) -> Table:
        rows = [
            (
                one.pk,
                given.approver.username,
                given.at,
                given.figures.get("asset"),
                _approved_amount(given.figures),
            )
            for one in records.instructions_of(self.batch)
            for given in one.approvals.all()
        ]
        return Table(
            "approvals",
            ("instruction", "approver", "approved_at", "asset", "amount"),
            rows,
        )

    def breaks(self) -> Table:
        names = ("kind", "status", "asset", "difference", "summary", "opened_at", "closed_at")
        outcome = {"reason": lambda one: one.write_off_reason or one.reason}
        columns = {"break": "pk", **{name: name for name in names}}
        return table_of("breaks", {**columns, **outcome}, records.breaks_of(self.batch))

    def trades(self) -> Table:
        """Every revision, with `netted` on the one that the legs were worked out from."""
        return Table("trades", (*_TRADE_FIELDS, "netted"), self._trade_rows())

    def _trade_rows(self) -> Iterator[tuple[object, ...]]:
        if self.proof.netted.missing:
            held = self.batch.account.trades.values("trade_id")
            blanks = [None] * (len(_TRADE_FIELDS) - 3)
            for named in self.batch.named_trades.exclude(trade_id__in=held).iterator():
                yield (named.trade_id, None, "not held", *blanks, False)
        trades = records.trades_of(self.batch).iterator(ROWS_PER_FETCH)
        read = attrgetter(*_TRADE_FIELDS)
        for _, group in groupby(trades, attrgetter("trade_id")):
            revisions = list(group)
            netted = _netted(revisions, self.batch)
            yield from ((*read(trade), trade is netted) for trade in revisions)


def clean_proof(batch: Batch) -> Proof | None:
    """What the checks last stored, if they found nothing. It spares summing the trades again."""
    legs = list(batch.legs.exclude(status=LegStatus.REMOVED))
    doubts = batch.account.breaks.filter(found_by="batches", subject=batch.kraken_id, present=True)
    clean = legs and all(leg.proof == Leg.Proof.PROVEN for leg in legs) and not doubts.exists()
    return Proof(Netted(), legs, {}, stream_behind=False) if clean else None


def _netted(revisions: list[Trade], batch: Batch) -> Trade | None:
    versions = [records.version_of(trade) for trade in revisions]
    stood, _ = as_it_stood(versions, batch.created_at)
    if stood.status == "cancelled":
        return None
    return next(
        trade
        for trade, version in zip(revisions, versions, strict=True)
        if version.flow is stood.flow
    )


def _leg_row(leg: Leg) -> tuple[object, ...]:
    difference = None if leg.our_net is None else leg.signed_amount - leg.our_net
    note = "" if leg.proof == Leg.Proof.PROVEN else leg.doubt
    return (
        leg.asset,
        leg.direction,
        leg.signed_amount,
        leg.our_net,
        difference,
        leg.tolerance,
        leg.proof,
        leg.status,
        leg.settled_at,
        note,
    )


def _signed(transfer: Transfer) -> Decimal:
    return transfer.leg.sign(transfer.amount)


def _approved_by(instruction: Instruction) -> str:
    if instruction.authority_id and not instruction.approvals_needed:
        return f"policy version {instruction.authority_id}"
    return ", ".join(approval.approver.username for approval in instruction.approvals.all())


def _approved_amount(figures: dict[str, str]) -> Decimal | None:
    return Decimal(figures["outstanding"]) if "outstanding" in figures else None
