"""Settlement batches, from netting to completion."""

from collections import defaultdict, deque
from dataclasses import dataclass, field
from decimal import ROUND_DOWN, ROUND_HALF_EVEN, ROUND_UP, Decimal
from functools import partial

from kraken_gateway.sandbox.model.basics import ZERO, Ids, Refusal, now, rounded
from kraken_gateway.sandbox.model.behaviour import Behaviour
from kraken_gateway.sandbox.model.markets import asset_named
from kraken_gateway.sandbox.model.prime_trades import ASSET_KINDS, Blotter, PrimeTrade, net
from kraken_gateway.sandbox.model.wallet import Wallet
from kraken_gateway.sandbox.model.world import World

MILLISECOND = Decimal("0.001")


@dataclass
class Transfer:
    id: str
    external_id: str
    refid: str
    batch: str
    asset: str
    amount: Decimal  # asked for
    time: Decimal
    source: str  # api (a Settle call), elsewhere (Firm.settle) or kraken (an incoming leg)
    outcome: str = "pending"  # then completed, short or failed
    moved: Decimal = ZERO


@dataclass
class Leg:
    asset: str
    direction: str
    amount: Decimal
    planted_error: Decimal
    transfers: list[Transfer] = field(default_factory=list)
    settled_at: Decimal | None = None

    @property
    def remaining(self) -> Decimal:
        return self.amount - sum(transfer.moved for transfer in self.transfers)

    @property
    def status(self) -> str:
        if self.settled_at is not None:
            return "settled"
        if any(transfer.outcome == "pending" for transfer in self.transfers):
            return "in_progress"
        return "unsettled" if self.remaining == self.amount else "partially_settled"

    @property
    def can_settle(self) -> bool:
        return self.direction == "outgoing" and self.status in ("unsettled", "partially_settled")


@dataclass
class Batch:
    id: str
    asset_kind: str
    created_at: Decimal
    trade_ids: list[str]
    legs: dict[str, Leg]
    confirmed: bool = False
    completed: bool = False
    updated_at: Decimal | None = None

    @property
    def status(self) -> str:
        if self.completed:
            return "completed"
        done = [leg.status == "settled" for leg in self.legs.values()]
        if self.confirmed and all(done):
            return "settled"
        return "partially_settled" if any(done) else "unsettled"


class Settlement:
    def __init__(
        self,
        world: World,
        ids: Ids,
        behaviour: Behaviour,
        blotter: Blotter,
        wallet: Wallet,
    ) -> None:
        self.world, self.ids, self.behaviour, self.blotter, self.wallet = (
            world,
            ids,
            behaviour,
            blotter,
            wallet,
        )
        self.batches: dict[str, Batch] = {}
        self.withdrawn: dict[str, Batch] = {}
        self.transfers: list[Transfer] = []
        self.overstatements: dict[str, Decimal] = {}
        # Per asset, how far each coming transfer falls short; None fails it.
        self.mishaps: defaultdict[str, deque[Decimal | None]] = defaultdict(deque)
        self._last_cut = ZERO

    def trade_time(self) -> Decimal:
        """The present, but later than the last batch, so that timestamps tell which came first."""
        at = rounded(now(), 3, ROUND_DOWN)  # a batch's own time has no more digits
        return self._last_cut + MILLISECOND if self._last_cut - 1 < at <= self._last_cut else at

    def find(self, batch_id: str) -> Batch:
        if batch_id not in self.batches:
            raise Refusal("EOTC:Invalid arguments:settlement batch not found")
        return self.batches[batch_id]

    def create(self, asset_kind: str, at: Decimal | None = None) -> Batch:
        if asset_kind not in ASSET_KINDS:
            raise Refusal("EOTC:Invalid arguments:asset_kind")
        if any(
            batch.asset_kind == asset_kind and not batch.completed
            for batch in self.batches.values()
        ):
            raise Refusal(
                "EOTC:Conflict:client already has an active settlement batch for this kind",
            )
        started_at = now() if at is None else at
        horizon = max(started_at, self.trade_time()) if at is None else at
        trades = [
            trade
            for trade in self._open_trades()
            if trade.asset_kind == asset_kind and trade.time <= horizon
        ]
        if not trades:
            raise Refusal(f"EOTC:Invalid arguments:no trades to settle for asset kind {asset_kind}")
        for trade in trades:
            del self.blotter.unbatched[trade.id]
        trade_ids = [
            trade.id if self.behaviour.trade_ids_are_stream_ids else self.ids.uuid()
            for trade in trades
        ]
        newest = max(
            trade.revised_at if trade.revised_at <= horizon else trade.time for trade in trades
        )
        cut = max(rounded(started_at, 3, ROUND_DOWN), rounded(newest, 3, ROUND_UP))
        batch = Batch(f"B_{self.ids.code(8)}", asset_kind, cut, trade_ids, self._legs(trades))
        self.batches[batch.id] = batch
        self._last_cut = cut
        self.world.schedule(
            started_at,
            self.behaviour.confirm_delay_seconds,
            partial(self.confirm, batch),
        )
        return batch

    def confirm(self, batch: Batch, at: Decimal) -> None:
        if batch.confirmed or batch.id not in self.batches:
            return
        batch.confirmed = True
        for leg in batch.legs.values():
            if leg.direction == "incoming":
                self._start_transfer(batch, leg, "kraken", at)
        self._note_change(batch, at)

    def settle(self, batch: Batch, asset: str, source: str, at: Decimal) -> Transfer:
        leg = batch.legs.get(asset)
        if leg is None:
            raise Refusal("EOTC:Invalid arguments:settlement batch leg not found")
        if not batch.confirmed:
            raise Refusal("EOTC:Conflict:settlement batch is not confirmed")
        if leg.direction == "incoming":
            raise Refusal("EOTC:Invalid arguments:settlement batch leg is not outgoing")
        if self.behaviour.locks_legs and not leg.can_settle:
            raise Refusal("EOTC:Conflict:settlement batch leg is locked")
        if self.wallet.available(asset) < _next_amount(leg):
            raise Refusal("EOTC:Conflict:insufficient funds")
        return self._start_transfer(batch, leg, source, at)

    def finish_transfer(self, transfer: Transfer, at: Decimal) -> None:
        if transfer.outcome != "pending":
            return
        batch = self.batches.get(transfer.batch) or self.withdrawn[transfer.batch]
        leg = batch.legs[transfer.asset]
        shortfall = self.mishaps[leg.asset].popleft() if self.mishaps[leg.asset] else ZERO
        if leg.direction == "outgoing":
            self.wallet.settling[leg.asset] -= transfer.amount
        if shortfall is None or shortfall >= transfer.amount:
            transfer.outcome = "failed"
        else:
            transfer.outcome, transfer.moved = (
                "short" if shortfall else "completed",
                transfer.amount - shortfall,
            )
            change = transfer.moved if leg.direction == "incoming" else -transfer.moved
            self.wallet.post(leg.asset, change, "transfer", transfer.refid, at)
        if leg.remaining <= 0:
            leg.settled_at = leg.settled_at or max(at, batch.created_at)
        elif leg.direction == "incoming":
            self._start_transfer(batch, leg, "kraken", at)
        self._note_change(batch, at)
        self.blotter.announce()

    def complete(self, batch: Batch, at: Decimal) -> None:
        if batch.status == "settled":
            batch.completed = True
            self._note_change(batch, at)

    def withdraw(self, batch: Batch) -> None:
        self.withdrawn[batch.id] = self.batches.pop(batch.id)
        for trade_id in batch.trade_ids:
            if trade_id in self.blotter.latest:
                self.blotter.unbatched[trade_id] = self.blotter.latest[trade_id]

    def reinstate(self, batch_id: str) -> None:
        batch = self.batches[batch_id] = self.withdrawn.pop(batch_id)
        for trade_id in batch.trade_ids:
            self.blotter.unbatched.pop(trade_id, None)

    def see_through(self, batch: Batch, at: Decimal) -> None:
        self.confirm(batch, at)
        for leg in batch.legs.values():
            while leg.status != "settled":
                if leg.can_settle:
                    self.settle(batch, leg.asset, "elsewhere", at)
                self.finish_transfer(leg.transfers[-1], at)
        self.complete(batch, at)

    def position(self) -> dict[str, Decimal]:
        """What is still unsettled per asset, with money due to the firm positive."""
        totals = net(self._open_trades(), with_fees=self.behaviour.fees_netted)
        for batch in self.batches.values():
            for leg in batch.legs.values():
                totals[leg.asset] += max(ZERO, leg.remaining) * (
                    1 if leg.direction == "incoming" else -1
                )
        return dict(totals)

    def _open_trades(self) -> list[PrimeTrade]:
        statuses = (
            ("Confirmed", "Pending") if self.behaviour.batches_pending_trades else ("Confirmed",)
        )
        return [trade for trade in self.blotter.unbatched.values() if trade.status in statuses]

    def _legs(self, trades: list[PrimeTrade]) -> dict[str, Leg]:
        legs = {}
        rounding = ROUND_DOWN if self.behaviour.truncates_legs else ROUND_HALF_EVEN
        for asset, total in sorted(net(trades, with_fees=self.behaviour.fees_netted).items()):
            places = self.behaviour.leg_decimals
            amount = rounded(
                abs(total),
                asset_named(asset).decimals if places is None else places,
                rounding,
            )
            if amount:
                error = self.overstatements.pop(asset, ZERO)
                legs[asset] = Leg(
                    asset,
                    "incoming" if total > 0 else "outgoing",
                    amount + error,
                    error,
                )
        return legs

    def _start_transfer(self, batch: Batch, leg: Leg, source: str, at: Decimal) -> Transfer:
        refid = self.ids.txid("T")
        external_id = refid if self.behaviour.transfer_id_is_refid else self.ids.uuid()
        number = str(len(self.transfers) + 701)
        transfer = Transfer(
            number,
            external_id,
            refid,
            batch.id,
            leg.asset,
            _next_amount(leg),
            at,
            source,
        )
        leg.transfers.append(transfer)
        self.transfers.append(transfer)
        if leg.direction == "outgoing":
            self.wallet.settling[leg.asset] += transfer.amount
        batch.updated_at = max(at, batch.updated_at or batch.created_at)
        self.world.schedule(
            at,
            self.behaviour.transfer_delay_seconds,
            partial(self.finish_transfer, transfer),
        )
        return transfer

    def _note_change(self, batch: Batch, at: Decimal) -> None:
        batch.updated_at = max(at, batch.updated_at or batch.created_at)
        if batch.status == "settled":
            self.world.schedule(
                at,
                self.behaviour.complete_delay_seconds,
                partial(self.complete, batch),
            )


def _next_amount(leg: Leg) -> Decimal:
    """What is left, or the whole leg once more where nothing locks a settled one."""
    return leg.remaining if leg.remaining > 0 else leg.amount
