"""Spot wallets and their ledgers.

`wallet` is an id from `add_wallet`; the main wallet when left out.
"""

from copy import copy
from decimal import Decimal

from kraken_gateway.sandbox.controls.base import Controls
from kraken_gateway.sandbox.model.basics import Number, When, exact, moment
from kraken_gateway.sandbox.model.markets import asset_named, pair_named
from kraken_gateway.sandbox.model.wallet import CreditLine, Entry, SpotTrade, Wallet


class SpotControls(Controls):
    def add_wallet(self, name: str = "Second", kind: str = "spot") -> str:
        with self._world.step():
            wallet = Wallet(self._world, self._state.ids, name, kind)
            self._state.master.wallets[wallet.id] = wallet
            return wallet.id

    def set_wallet_active(self, wallet: str, active: bool) -> None:
        """Changes only how the wallet is listed."""
        with self._world.step():
            self._wallet(wallet).active = active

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
        """A fill made elsewhere, with its ledger rows.

        The fee may be in the base, the quote or KFEE.
        """
        if side not in ("buy", "sell"):
            raise ValueError(f"side must be buy or sell, not {side!r}")
        with self._world.step():
            pair = pair_named(symbol)
            rate = self._world.prices[pair] if price is None else exact(price)
            payer, order_id = (
                asset_named(fee_asset or pair.quote.name).name,
                self._state.ids.txid("O"),
            )
            trade = self._wallet(wallet).trade(
                pair,
                side,
                exact(quantity),
                rate,
                fee=exact(fee),
                fee_asset=payer,
                at=moment(at),
                order_id=order_id,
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
        """Returns the refid.

        A pending one leaves the balance at once, and reaches the ledger on `finish_funding`.
        """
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
        """Any ledger row; returns its id.

        A backdated row moves the balances of the rows after it.
        """
        with self._world.step():
            name, refid = asset_named(asset).name, refid or self._state.ids.txid("R")
            return (
                self._wallet(wallet)
                .post(name, exact(amount), type, refid, moment(at), exact(fee), subtype)
                .id
            )

    def grant_credit(
        self,
        asset: str,
        limit: Number,
        used: Number = 0,
        wallet: str | None = None,
    ) -> None:
        """Set the credit line that BalanceEx shows. No order, transfer or leg draws on it."""
        with self._world.step():
            self._wallet(wallet).credit_lines[asset_named(asset).name] = CreditLine(
                exact(limit),
                exact(used),
            )

    def auto_earn(
        self,
        asset: str,
        amount: Number,
        *,
        booked: bool = True,
        wallet: str | None = None,
    ) -> None:
        """Move funds to the asset's .F balance, or back if negative.

        Unless `booked`, the ledger shows no move.
        """
        with self._world.step():
            self._wallet(wallet).auto_earn(
                asset_named(asset).name,
                exact(amount),
                moment(None),
                booked=booked,
            )

    def delay_ledger(self, seconds: float, rows: int = 1) -> None:
        """Make the main wallet's next ledger rows show late.

        They move the balance at once, and keep their original time.
        """
        with self._world.step():
            self._state.master.main.entry_delays.extend([seconds] * rows)

    def balance(self, asset: str, wallet: str | None = None) -> Decimal:
        with self._world.step():
            return self._wallet(wallet).balance(asset_named(asset).name)

    @property
    def spot_trades(self) -> list[SpotTrade]:
        with self._world.step():
            return [
                copy(trade)
                for wallet in self._state.master.wallets.values()
                for trade in wallet.trades.rows
            ]

    @property
    def ledger(self) -> list[Entry]:
        """Wallet by wallet, oldest first, with the rows that do not show yet."""
        with self._world.step():
            return [
                copy(entry)
                for wallet in self._state.master.wallets.values()
                for entry in wallet.ledger.rows
            ]

    def _wallet(self, wallet_id: str | None) -> Wallet:
        return self._state.master.wallets[wallet_id] if wallet_id else self._state.master.main

    def _fund(
        self,
        kind: str,
        asset: str,
        amount: Number,
        fee: Number,
        at: When,
        pending: bool,
        wallet_id: str | None,
    ) -> str:
        with self._world.step():
            wallet, time = self._wallet(wallet_id), moment(at)
            funding = wallet.start_funding(
                kind,
                asset_named(asset).name,
                exact(amount),
                exact(fee),
                time,
            )
            if not pending:
                wallet.finish_funding(funding, time)
            return funding.id
