"""The controls of one firm's Kraken: make things happen there, and read its own record."""

from collections.abc import Iterable
from copy import copy, deepcopy
from dataclasses import replace
from decimal import Decimal
from typing import Any

from kraken_gateway.sandbox.faults import FaultControls
from kraken_gateway.sandbox.model.basics import Number, When, exact, moment, now
from kraken_gateway.sandbox.model.batches import Batch, Transfer
from kraken_gateway.sandbox.model.history import lay_history
from kraken_gateway.sandbox.model.keys import ALL_PERMISSIONS
from kraken_gateway.sandbox.model.markets import asset_named, pair_named
from kraken_gateway.sandbox.model.prime_trades import PrimeTrade, counter_value
from kraken_gateway.sandbox.model.state import FirmState
from kraken_gateway.sandbox.model.wallet import Entry, SpotTrade, Wallet
from kraken_gateway.sandbox.wire.routes import FIRM_ENDPOINTS

SERVICES = {"rest": "spot", "prime_ws": "prime_ws", "futures": "futures", "transfer": "spot"}


class Firm(FaultControls):
    """Records come back as copies. `wallet` is an id from `add_wallet`; the main wallet when left out."""

    def __init__(self, state: FirmState) -> None:
        super().__init__(state.world, state.line, FIRM_ENDPOINTS)
        self._state, self._settlement = state, state.settlement
        self.name, self.tier, self.iiban = state.master.name, state.tier, state.master.iiban
        self.behaviour = state.behaviour
        self.credentials = {use: state.issue_key(service).credentials for use, service in SERVICES.items()}

    def behave(self, **behaviour: Any) -> None:
        """Change fields of Behaviour from now on."""
        with self._world.step():
            for name, value in behaviour.items():
                setattr(self.behaviour, name, value)

    # Keys

    def add_key(
        self, permissions: Iterable[str] = ALL_PERMISSIONS, *, prime_ops: bool = True, query_from: When = 0
    ) -> dict[str, str]:
        """Another REST key, as {"key", "secret"}. Permissions go by GetApiKeyInfo's names."""
        granted = frozenset(permissions)
        if unknown := granted - ALL_PERMISSIONS:
            raise ValueError(f"Unknown permissions {sorted(unknown)}; choose from {sorted(ALL_PERMISSIONS)}")
        with self._world.step():
            key = self._state.issue_key("spot")
            key.permissions, key.prime_ops, key.query_from = granted, prime_ops, int(moment(query_from))
            return key.credentials

    def revoke_key(self, key: str | dict[str, str]) -> None:
        """Takes a public key or its credentials."""
        with self._world.step():
            self._state.exchange.keys[key if isinstance(key, str) else key["key"]][1].revoked = True
            self._state.cut_dead_streams()

    def lock_out(self, seconds: int = 900) -> None:
        """Refuse all of the firm's Spot keys, as repeated bad calls would; 0 lifts a lockout."""
        with self._world.step():
            self._state.lockout.until = now() + seconds

    # Prime trades

    def prime_trade(
        self,
        symbol: str = "BTC-USD",
        side: str = "buy",
        quantity: Number = 1,
        price: Number | None = None,
        fee: Number = 0,
        fee_asset: str | None = None,
        at: When = None,
        status: str = "Confirmed",
        quote_sized: bool = False,
        *,
        amount: Number | None = None,
        order_id: str | None = None,
        hidden: bool = False,
    ) -> str:
        """`side` and `quantity` are of the base even if `quote_sized`; `amount` is by default rounded to cents."""
        with self._world.step():
            pair, ids = pair_named(symbol), self._state.ids
            rate = self._world.prices[pair] if price is None else exact(price)
            time = self._settlement.trade_time() if at is None else moment(at)
            trade = PrimeTrade(
                id=ids.uuid(),
                order_id=order_id or ids.uuid(),
                time=time,
                revised_at=time,
                pair=pair,
                side=side.lower(),
                quantity=exact(quantity),
                price=rate,
                amount=counter_value(pair, exact(quantity), rate) if amount is None else exact(amount),
                fee=exact(fee),
                fee_asset=asset_named(fee_asset or pair.quote.name).name,
                status=status,
                quote_sized=quote_sized,
            )
            if hidden:
                self.hide_trade(trade.id)
            self._state.blotter.record(trade)
            return trade.id

    def amend_trade(self, trade_id: str, *, at: When = None, **changes: Any) -> None:
        """A new revision with another quantity, price, amount, fee, fee_asset, side or status. Legs do not follow."""
        with self._world.step():
            old = self._state.blotter.latest[trade_id]
            changes |= {name: exact(changes[name]) for name in changes.keys() & {"quantity", "price", "amount", "fee"}}
            revised_at = self._settlement.trade_time() if at is None else moment(at)
            trade = replace(old, revision=old.revision + 1, revised_at=revised_at, **changes)
            if changes.keys() & {"quantity", "price"} and "amount" not in changes:
                trade = replace(trade, amount=counter_value(trade.pair, trade.quantity, trade.price))
            self._state.blotter.record(trade)

    def cancel_trade(self, trade_id: str, at: When = None) -> None:
        self.amend_trade(trade_id, status="Canceled", at=at)

    def hide_trade(self, trade_id: str) -> None:
        """Keep a trade off the stream from now on; batches still take it. See also `prime_trade(hidden=True)`."""
        with self._world.step():
            self._state.blotter.hidden.add(trade_id)

    def reveal_trade(self, trade_id: str) -> None:
        with self._world.step():
            self._state.blotter.hidden.discard(trade_id)
            self._state.blotter.announce(self._state.blotter.latest[trade_id])

    def drop_streams(self) -> None:
        with self._world.step():
            for cut in self._state.open_streams:
                cut()

    # Batches. These raise Refusal where the call over the wire would be refused.

    def create_batch(self, asset_kind: str = "currency", at: When = None) -> str:
        with self._world.step():
            return self._settlement.create(asset_kind, None if at is None else moment(at)).id

    def confirm(self, batch_id: str, at: When = None) -> None:
        with self._world.step():
            self._settlement.confirm(self._settlement.find(batch_id), moment(at))

    def settle(self, batch_id: str, asset: str, at: When = None) -> None:
        with self._world.step():
            self._settlement.settle(self._settlement.find(batch_id), asset, "elsewhere", moment(at))

    def finish_transfers(self, at: When = None) -> None:
        """End every running transfer without waiting for its delay."""
        with self._world.step():
            for transfer in self._settlement.transfers:
                self._settlement.finish_transfer(transfer, moment(at))

    def complete(self, batch_id: str, at: When = None) -> None:
        """Take a batch the rest of the way: confirm it, pay every leg, and complete it."""
        with self._world.step():
            self._settlement.see_through(self._settlement.find(batch_id), moment(at))

    def add_history(self, days: int = 14, trades_per_day: int = 10, *, until: When = None) -> list[str]:
        """A funded, completed batch on each of the days before `until`, and their ids. Call it before other trading."""
        with self._world.step():
            return lay_history(self._state, days, trades_per_day, moment(until))

    def overstate_leg(self, asset: str, by: Number) -> None:
        """In the next batch that has a leg in this asset."""
        with self._world.step():
            self._settlement.overstatements[asset] = exact(by)

    def fail_transfer(self, asset: str) -> None:
        """The next transfer of this asset to end moves nothing. Kraken retries an incoming leg by itself."""
        with self._world.step():
            self._settlement.mishaps[asset].append(None)

    def short_transfer(self, asset: str, by: Number) -> None:
        with self._world.step():
            self._settlement.mishaps[asset].append(exact(by))

    # Spot

    def add_wallet(self, name: str = "Second", kind: str = "spot") -> str:
        with self._world.step():
            wallet = Wallet(self._world, self._state.ids, name, kind)
            self._state.master.wallets[wallet.id] = wallet
            return wallet.id

    def spot_trade(
        self,
        symbol: str = "BTC-USD",
        side: str = "buy",
        quantity: Number = 1,
        price: Number | None = None,
        fee: Number = 0,
        fee_asset: str | None = None,
        at: When = None,
        wallet: str | None = None,
    ) -> str:
        """A fill made elsewhere, with its ledger rows. The fee may be in the base, the quote or KFEE."""
        if side not in ("buy", "sell"):
            raise ValueError(f"side must be buy or sell, not {side!r}")
        with self._world.step():
            pair = pair_named(symbol)
            rate = self._world.prices[pair] if price is None else exact(price)
            payer, order_id = asset_named(fee_asset or pair.quote.name).name, self._state.ids.txid("O")
            trade = self._wallet(wallet).trade(
                pair, side, exact(quantity), rate, fee=exact(fee), fee_asset=payer, at=moment(at), order_id=order_id
            )
            return trade.id

    def deposit(
        self,
        asset: str,
        amount: Number,
        fee: Number = 0,
        at: When = None,
        *,
        pending: bool = False,
        wallet: str | None = None,
    ) -> str:
        """Returns the refid. A pending one waits for `finish_funding`."""
        return self._fund("deposit", asset, amount, fee, at, pending, wallet)

    def withdraw(
        self,
        asset: str,
        amount: Number,
        fee: Number = 0,
        at: When = None,
        *,
        pending: bool = False,
        wallet: str | None = None,
    ) -> str:
        """Returns the refid. A pending one leaves the balance at once, and reaches the ledger on `finish_funding`."""
        return self._fund("withdrawal", asset, amount, fee, at, pending, wallet)

    def finish_funding(self, refid: str, *, failed: bool = False, at: When = None) -> None:
        with self._world.step():
            for wallet in self._state.master.wallets.values():
                for log in wallet.fundings.values():
                    if refid in log.by_id:
                        wallet.finish_funding(log.by_id[refid], moment(at), failed=failed)
                        return
        raise ValueError(f"No deposit or withdrawal {refid!r}")

    def post_entry(
        self,
        asset: str,
        amount: Number,
        type: str = "adjustment",
        *,
        subtype: str = "",
        fee: Number = 0,
        refid: str | None = None,
        at: When = None,
        wallet: str | None = None,
    ) -> str:
        """Any ledger row; returns its id. A backdated row moves the balances of the rows after it."""
        with self._world.step():
            name, refid = asset_named(asset).name, refid or self._state.ids.txid("R")
            return self._wallet(wallet).post(name, exact(amount), type, refid, moment(at), exact(fee), subtype).id

    def delay_ledger(self, seconds: float, rows: int = 1) -> None:
        """The main wallet's next rows move the balance at once but show late, under their original time."""
        with self._world.step():
            self._state.master.main.entry_delays.extend([seconds] * rows)

    # The record

    def balance(self, asset: str, wallet: str | None = None) -> Decimal:
        with self._world.step():
            return self._wallet(wallet).balance(asset_named(asset).name)

    def batch(self, batch_id: str) -> Batch:
        with self._world.step():
            return deepcopy(self._settlement.find(batch_id))

    @property
    def batches(self) -> list[Batch]:
        with self._world.step():
            return deepcopy(list(self._settlement.batches.values()))

    @property
    def payments(self) -> list[Transfer]:
        """Each Settle call accepted over the wire."""
        return [transfer for transfer in self.transfers if transfer.source == "api"]

    @property
    def transfers(self) -> list[Transfer]:
        """Every leg's transfers, whoever began them."""
        with self._world.step():
            return [copy(transfer) for transfer in self._settlement.transfers]

    @property
    def trades(self) -> list[PrimeTrade]:
        """The latest revision of each Prime trade, hidden ones too."""
        with self._world.step():
            return list(self._state.blotter.latest.values())

    @property
    def trade_revisions(self) -> list[PrimeTrade]:
        with self._world.step():
            return list(self._state.blotter.revisions)

    @property
    def spot_trades(self) -> list[SpotTrade]:
        with self._world.step():
            return [copy(trade) for wallet in self._state.master.wallets.values() for trade in wallet.trades.rows]

    @property
    def ledger(self) -> list[Entry]:
        """Wallet by wallet, oldest first, with the rows that do not show yet."""
        with self._world.step():
            return [copy(entry) for wallet in self._state.master.wallets.values() for entry in wallet.ledger.rows]

    def _wallet(self, wallet_id: str | None) -> Wallet:
        return self._state.master.wallets[wallet_id] if wallet_id else self._state.master.main

    def _fund(
        self, kind: str, asset: str, amount: Number, fee: Number, at: When, pending: bool, wallet_id: str | None
    ) -> str:
        with self._world.step():
            wallet, time = self._wallet(wallet_id), moment(at)
            funding = wallet.start_funding(kind, asset_named(asset).name, exact(amount), exact(fee), time)
            if not pending:
                wallet.finish_funding(funding, time)
            return funding.id
