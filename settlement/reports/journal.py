"""The double-entry journal.

Trades and fees accrue to the settlement account, and transfers clear it.
"""

from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from decimal import Decimal
from typing import Any, NamedTuple

from django.db.models import Case, Exists, F, OuterRef, Q, QuerySet, Subquery, When

from accounts.errors import Conflict
from accounts.models import Account
from settlement.batches.models import Batch, BatchTrade, Leg, Transfer
from settlement.batches.netting import Flow, leg_tolerance, net_flows
from settlement.batches.proof import work_out
from settlement.batches.statuses import BatchStatus, LegStatus
from settlement.db import plain
from settlement.instructions.models import State
from settlement.mirror.models import Trade
from settlement.mirror.reference import Precision, names_for
from settlement.reports import records
from settlement.reports.account_codes import Chart
from settlement.reports.models import AccountCode
from settlement.reports.tables import ROWS_PER_FETCH

HEADINGS = (
    "entry_id",
    "time",
    "kind",
    "account_code",
    "role",
    "asset",
    "debit",
    "credit",
    "reference",
    "memo",
)
Role = AccountCode.Role


class Posting(NamedTuple):
    """Both sides of one amount, so an entry cannot fail to balance.

    A negative amount swaps the sides.
    """

    debit: str
    credit: str
    asset: str
    amount: Decimal


class Entry(NamedTuple):
    kind: str
    key: str  # with the account and the kind, its lasting id
    time: datetime
    reference: str
    memo: str
    postings: Sequence[Posting]


class Journal:
    def __init__(self, account: Account) -> None:
        self.account, self.terms = account, account.terms
        self.names, self.precision = names_for(account), Precision(account)

    def of_batch(self, batch: Batch) -> Iterator[Entry]:
        yield from self._trades(records.trades_of(batch), {})
        yield from self._settling(batch)

    def of_period(self, since: datetime, until: datetime) -> Iterator[Entry]:
        # A Spot trade settles by itself in the wallet, unless a batch takes it.
        batched = BatchTrade.objects.filter(
            account=self.account,
            trade_id=OuterRef("trade_id"),
            set_aside=False,
        )
        trades = self.account.trades.counted().filter(Q(source="prime") | Exists(batched))
        yield from self._trades(trades, {"dated__gte": since, "dated__lt": until})
        for batch in records.batches_moving(self.account, since, until):
            yield from (entry for entry in self._settling(batch) if since <= entry.time < until)

    def rows(self, entries: Iterable[Entry]) -> Iterator[Sequence[object]]:
        chart = Chart(self.account)
        yield HEADINGS
        for entry in entries:
            head = (f"{self.account}:{entry.kind}:{entry.key}", entry.time, entry.kind)
            for debit, credit, asset, amount in entry.postings:
                if amount < 0:
                    debit, credit, amount = credit, debit, -amount
                if amount:
                    tail = (entry.reference, entry.memo)
                    yield (*head, chart.code(debit, asset), debit, asset, amount, None, *tail)
                    yield (*head, chart.code(credit, asset), credit, asset, None, amount, *tail)

    def _trades(self, trades: QuerySet[Trade], period: dict[str, datetime]) -> Iterator[Entry]:
        """Each confirmed revision is posted once, and reversed once when another replaces it."""
        later = self.account.trades.filter(
            trade_id=OuterRef("trade_id"),
            version__gt=OuterRef("version"),
        )
        made_at = Case(When(revision=0, then=F("executed_at")), default=F("revised_at"))
        replaced_at = Subquery(later.order_by("version").values("revised_at")[:1])
        confirmed = trades.filter(status="confirmed").order_by()
        for kind, sign, rows in (
            ("trade", 1, confirmed.annotate(dated=made_at)),
            ("reversal", -1, confirmed.filter(superseded=True).annotate(dated=replaced_at)),
        ):
            found = rows.filter(**period).order_by("dated", "trade_id", "revision")
            fields = found.values_list(
                "dated",
                "trade_id",
                "revision",
                "symbol",
                *Flow._fields,
                named=True,
            )
            yield from (self._trade(kind, sign, trade) for trade in fields.iterator(ROWS_PER_FETCH))

    def _trade(self, kind: str, sign: int, trade: Any) -> Entry:
        flow = Flow(*trade[4:])
        assets = (flow.base, flow.quote) if flow.base else self.names.pair(trade.symbol)
        if assets is None:
            raise Conflict(
                "unlisted_pair",
                f"Kraken's listing does not name the assets of {trade.symbol}.",
            )
        net = net_flows(
            [flow._replace(base=assets[0], quote=assets[1], fee=Decimal(0))],
            self.terms,
        )
        if net.unsided:
            message = (
                f"Trade {trade.trade_id} was sized in its quote asset, so it cannot be posted."
            )
            raise Conflict(
                "side_unknown",
                f"{message} Set quote_sized_side to say what its side means.",
            )
        owed_on = Role.SETTLEMENT if self.terms.fees_netted else Role.FEES_PAYABLE
        postings = [
            *(
                Posting(Role.SETTLEMENT, Role.TRADING, asset, sign * amount)
                for asset, amount in net.amounts.items()
            ),
            Posting(Role.FEES, owed_on, flow.fee_asset or assets[1], sign * flow.fee),
        ]
        verb = "Buy" if net.amounts[assets[0]] > 0 else "Sell"
        memo = f"{verb} {plain(flow.quantity)} {assets[0]} for {plain(flow.amount)} {assets[1]}"
        memo = memo if sign > 0 else f"Revised or cancelled: {memo}"
        return Entry(
            kind,
            f"{trade.trade_id}:{trade.revision}",
            trade.dated,
            trade.trade_id,
            memo,
            postings,
        )

    def _settling(self, batch: Batch) -> Iterator[Entry]:
        if batch.named_count is None:  # only listed so far, and a list leaves out the transfers
            return
        proof = work_out(batch, self.terms, self.precision)
        entries = list(records.entries_of(batch))
        for leg in proof.legs:
            transfers = list(_transfers(leg, {entry.refid for entry in entries}))
            yield from transfers
            if leg.status == LegStatus.SETTLED:
                moved = sum((one.postings[0].amount for one in transfers), Decimal(0))
                yield from self._residuals(leg, moved)
        for entry in entries:
            fee = Posting(Role.FEES, Role.WALLET, entry.asset, entry.fee)
            yield Entry(
                "transfer_fee",
                entry.entry_id,
                entry.time,
                entry.refid,
                f"Fee in batch {batch}",
                [fee],
            )
        all_netted = not (proof.netted.missing or proof.netted.unlisted_pair)
        if batch.status == BatchStatus.COMPLETED and all_netted:
            net = net_flows(proof.netted.flows, self.terms)
            accounted = {leg.asset for leg in proof.legs} | net.unsided | proof.netted.guessed
            for asset in sorted(net.amounts.keys() - accounted):
                tolerance = leg_tolerance(asset, self.precision.decimals(asset), self.terms)
                time = batch.updated_at or batch.created_at
                memo = f"Batch {batch} has no {asset} leg"
                yield _residual(
                    "leg_residual",
                    batch,
                    asset,
                    time,
                    -net.amounts[asset],
                    tolerance,
                    memo,
                )

    def _residuals(self, leg: Leg, moved: Decimal) -> Iterator[Entry]:
        """The entries for what a settled leg leaves over, against its trades and its transfers.

        What an unproven leg leaves stays on the settlement account: nobody can say what it is.
        """
        batch, asset, time = leg.batch, leg.asset, leg.settled_at or leg.batch.created_at
        if leg.our_net is not None and leg.proof != Leg.Proof.UNPROVEN:
            memo = (
                f"Kraken's leg is {plain(leg.signed_amount)},"
                f" and its trades net to {plain(leg.our_net)}"
            )
            succeeded = leg.instructions.filter(state=State.SUCCEEDED)
            if paid := succeeded.exclude(override_reason="").first():
                memo += f". Paid by override: {paid.override_reason}"
            yield _residual(
                "leg_residual",
                batch,
                asset,
                time,
                leg.signed_amount - leg.our_net,
                leg.tolerance,
                memo,
            )
        memo = (
            f"Kraken's leg is {plain(leg.signed_amount)},"
            f" and its transfers add up to {plain(moved)}"
        )
        tolerance = self.precision.unit(asset) / 2
        yield _residual(
            "transfer_residual",
            batch,
            asset,
            time,
            moved - leg.signed_amount,
            tolerance,
            memo,
        )


def _transfers(leg: Leg, in_ledger: set[str]) -> Iterator[Entry]:
    """Numbered within the leg, so that the id holds if Kraken lists a transfer only later."""

    def entry(number: int, time: datetime, reference: str, amount: Decimal) -> Entry:
        posting = Posting(Role.WALLET, Role.SETTLEMENT, leg.asset, leg.sign(amount))
        memo = f"{leg.direction.capitalize()} {leg.asset} leg of batch {leg.batch}"
        return Entry(
            "transfer",
            f"{leg.batch}:{leg.asset}:{number}",
            time,
            reference,
            memo,
            [posting],
        )

    transfers = list(leg.transfers.all())
    for number, transfer in _numbered(transfers):
        if (
            leg.status in (LegStatus.SETTLED, LegStatus.PARTIALLY_SETTLED)
            or transfer.external_id in in_ledger
        ):
            time = min(transfer.seen_at, leg.settled_at or transfer.seen_at)
            yield entry(number, time, transfer.external_id, transfer.amount)
    if leg.status == LegStatus.SETTLED and not any(transfer.listed for transfer in transfers):
        yield entry(1, leg.settled_at or leg.batch.created_at, leg.batch.kraken_id, leg.amount)


def _numbered(transfers: Sequence[Transfer]) -> Iterator[tuple[int, Transfer]]:
    """The transfers that Kraken lists, each with its number within the leg.

    A transfer that Kraken restates is a new row, but keeps its number, so that the books do not get
    a second entry.
    """
    vacated: dict[str, int] = {}
    for place, transfer in enumerate(transfers, start=1):
        if transfer.listed:
            yield vacated.pop(transfer.external_id, place), transfer
        else:
            vacated.setdefault(transfer.external_id, place)


def _residual(
    kind: str,
    batch: Batch,
    asset: str,
    time: datetime,
    amount: Decimal,
    tolerance: Decimal,
    memo: str,
) -> Entry:
    role = Role.ROUNDING if abs(amount) <= tolerance else Role.DIFFERENCES
    return Entry(
        kind,
        f"{batch}:{asset}",
        time,
        batch.kraken_id,
        memo,
        [Posting(Role.SETTLEMENT, role, asset, amount)],
    )
