"""A Spot wallet: its chained ledger, trades, deposits and withdrawals."""

from collections import defaultdict, deque
from dataclasses import dataclass, field
from decimal import ROUND_DOWN, Decimal

from kraken_gateway.sandbox.model.basics import ZERO, Ids, now, rounded
from kraken_gateway.sandbox.model.log import Log
from kraken_gateway.sandbox.model.markets import Pair, asset_named
from kraken_gateway.sandbox.model.world import World


@dataclass(slots=True)
class Entry:
    id: str
    refid: str
    time: Decimal
    type: str
    subtype: str
    asset: str
    amount: Decimal
    fee: Decimal
    balance: Decimal
    wallet: str


@dataclass(slots=True)
class SpotTrade:
    id: str
    order_id: str
    number: int
    time: Decimal
    pair: Pair
    side: str
    price: Decimal
    volume: Decimal
    cost: Decimal
    fee: Decimal  # in the quote asset, whichever asset paid it
    order_type: str = "limit"
    maker: bool = False
    entry_ids: list[str] = field(default_factory=list)


@dataclass(slots=True)
class Funding:
    id: str
    time: Decimal
    kind: str  # deposit or withdrawal
    asset: str
    amount: Decimal
    fee: Decimal
    status: str = "Pending"


@dataclass(frozen=True, slots=True)
class CreditLine:
    limit: Decimal
    used: Decimal


def earning_name(asset: str) -> str:
    """The name under which Kraken lists the part of an asset that earns rewards automatically."""
    return f"{asset}.F"


def spot_time(at: Decimal) -> Decimal:
    return rounded(at, 4, ROUND_DOWN)


class Wallet:
    def __init__(self, world: World, ids: Ids, name: str, kind: str) -> None:
        self.world, self.ids, self.name, self.kind = world, ids, name, kind
        self.id = f"W{ids.code(3)}-{ids.code(4)}-{ids.code(4)}-{ids.code(4)}"
        self.active = True
        self.ledger: Log[Entry] = Log()
        self.trades: Log[SpotTrade] = Log()
        self.fundings: dict[str, Log[Funding]] = {"deposit": Log(), "withdrawal": Log()}
        self.totals: dict[str, Decimal] = {}
        self.withdrawing: defaultdict[str, Decimal] = defaultdict(Decimal)
        self.held: defaultdict[str, Decimal] = defaultdict(Decimal)  # by open orders
        # by running transfers; BalanceEx omits it
        self.settling: defaultdict[str, Decimal] = defaultdict(Decimal)
        self.credit_lines: dict[str, CreditLine] = {}
        # listed under .F, though no ledger row moved it there
        self.earning_unbooked: dict[str, Decimal] = {}
        self.entry_delays: deque[float] = deque()
        self.unpublished: set[str] = set()

    def balance(self, asset: str) -> Decimal:
        return self.totals.get(asset, ZERO) - self.withdrawing[asset]

    def available(self, asset: str) -> Decimal:
        return (
            self.balance(asset)
            + self.balance(earning_name(asset))
            - self.held[asset]
            - self.settling[asset]
        )

    def listed_balances(self) -> dict[str, Decimal]:
        listed = {asset: self.balance(asset) for asset in [*self.totals, *self.credit_lines]}
        for asset, amount in self.earning_unbooked.items():
            listed[asset] -= amount
            listed[earning_name(asset)] = listed.get(earning_name(asset), ZERO) + amount
        return listed

    def auto_earn(self, asset: str, amount: Decimal, at: Decimal, *, booked: bool) -> None:
        """Move funds from an asset to its .F balance, or back if the amount is negative."""
        unbooked = self.earning_unbooked.get(asset, ZERO)
        earning = self.balance(earning_name(asset)) if booked else unbooked
        if not amount or not -earning <= amount <= self.balance(asset) - unbooked:
            raise ValueError(f"The wallet cannot move {amount} {asset} to {earning_name(asset)}")
        if booked:
            refid = self.ids.txid("E")
            self._book(asset, -amount, "transfer", refid, at, ZERO, "autoallocation")
            self._book(earning_name(asset), amount, "transfer", refid, at, ZERO, "autoallocation")
        else:
            self.earning_unbooked[asset] = unbooked + amount

    def post(
        self,
        asset: str,
        amount: Decimal,
        kind: str,
        refid: str,
        at: Decimal,
        fee: Decimal = ZERO,
        subtype: str = "",
    ) -> Entry:
        """Post an amount to the ledger.

        If the plain balance cannot cover a debit, the rest comes from the .F balance, in a second
        row with the same refid.
        """
        lacking = fee - amount - max(self.totals.get(asset, ZERO), ZERO)
        drawn = min(lacking, self.totals.get(earning_name(asset), ZERO))
        if drawn > 0:
            entry = self._book(earning_name(asset), -drawn, kind, refid, at, ZERO, subtype)
            amount += drawn
            if not amount and not fee:
                return entry
        entry = self._book(asset, amount, kind, refid, at, fee, subtype)
        if asset in self.earning_unbooked:
            self.earning_unbooked[asset] = min(
                self.earning_unbooked[asset],
                max(self.totals[asset], ZERO),
            )
        return entry

    def _book(
        self,
        asset: str,
        amount: Decimal,
        kind: str,
        refid: str,
        at: Decimal,
        fee: Decimal,
        subtype: str,
    ) -> Entry:
        at, change = spot_time(at), amount - fee
        balance = self.totals[asset] = self.totals.get(asset, ZERO) + change
        # A backdated entry slots into the chain, so the balances after it move.
        for later in self.ledger.rows[self.ledger.count_until(at) :]:
            if later.asset == asset:
                later.balance += change
                balance -= later.amount - later.fee
        entry = Entry(
            self.ids.txid("L"),
            refid,
            at,
            kind,
            subtype,
            asset,
            amount,
            fee,
            balance,
            self.id,
        )
        self.ledger.add(entry)
        if self.entry_delays:
            self.unpublished.add(entry.id)
            self.world.schedule(
                now(),
                self.entry_delays.popleft(),
                lambda _: self.unpublished.discard(entry.id),
            )
        return entry

    def trade(
        self,
        pair: Pair,
        side: str,
        volume: Decimal,
        price: Decimal,
        *,
        fee: Decimal,
        fee_asset: str,
        at: Decimal,
        order_id: str,
    ) -> SpotTrade:
        """Book a fill. `fee` is in `fee_asset`."""
        cost = rounded(volume * price, pair.cost_decimals)
        worth = {pair.base.name: price, "KFEE": Decimal("0.01")}.get(fee_asset, Decimal(1))
        quoted_fee = rounded(fee * worth, pair.cost_decimals)
        trade_id, number = self.ids.txid("T"), len(self.trades.rows) + 1
        trade = SpotTrade(
            trade_id,
            order_id,
            number,
            spot_time(at),
            pair,
            side,
            price,
            volume,
            cost,
            quoted_fee,
        )
        self.trades.add(trade)
        sign = 1 if side == "buy" else -1
        amounts = {pair.base.name: sign * volume, pair.quote.name: -sign * cost}
        amounts.setdefault(fee_asset, ZERO)
        for asset, amount in amounts.items():
            places = asset_named(asset).decimals
            moved, charged = (
                rounded(amount, places),
                rounded(fee if asset == fee_asset else ZERO, places),
            )
            if moved or charged:  # Kraken writes no row for a side that rounds to zero
                trade.entry_ids.append(self.post(asset, moved, "trade", trade_id, at, charged).id)
        return trade

    def start_funding(
        self,
        kind: str,
        asset: str,
        amount: Decimal,
        fee: Decimal,
        at: Decimal,
    ) -> Funding:
        funding = Funding(self.ids.funding_ref(), Decimal(int(at)), kind, asset, amount, fee)
        self.fundings[kind].add(funding)
        if kind == "withdrawal":
            self.withdrawing[asset] += amount + fee
        return funding

    def finish_funding(self, funding: Funding, at: Decimal, *, failed: bool = False) -> None:
        if funding.status != "Pending":
            raise ValueError(f"{funding.id} has already finished")
        funding.status = "Failure" if failed else "Success"
        if funding.kind == "withdrawal":
            self.withdrawing[funding.asset] -= funding.amount + funding.fee
            self.post(funding.asset, -funding.amount, "withdrawal", funding.id, at, funding.fee)
            if failed:  # the reversal is a second withdrawal row with both signs turned
                self.post(funding.asset, funding.amount, "withdrawal", funding.id, at, -funding.fee)
        elif not failed:
            self.post(funding.asset, funding.amount, "deposit", funding.id, at, funding.fee)

    def deposit(self, asset: str, amount: Decimal, at: Decimal) -> None:
        self.finish_funding(self.start_funding("deposit", asset, amount, ZERO, at), at)


class Account:
    """A master account or a subaccount."""

    def __init__(self, world: World, ids: Ids, name: str) -> None:
        self.name = name
        self.iiban = ids.iiban()
        self.main = Wallet(world, ids, "Main", "main")
        self.wallets = {self.main.id: self.main}
