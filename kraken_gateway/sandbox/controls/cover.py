"""Where a shortfall can be covered from: orders, subaccounts, Earn and Futures."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from decimal import Decimal

from kraken_gateway.sandbox.controls.base import Controls
from kraken_gateway.sandbox.model.basics import ZERO, Number, exact, now
from kraken_gateway.sandbox.model.earn import Strategy
from kraken_gateway.sandbox.model.futures import Fill, FuturesOrder
from kraken_gateway.sandbox.model.markets import asset_named, pair_named
from kraken_gateway.sandbox.model.orders import Order
from kraken_gateway.sandbox.model.wallet import Account


@dataclass(frozen=True)
class Subaccount:
    name: str
    iiban: str
    credentials: dict[str, str] = field(repr=False)
    _account: Account = field(repr=False)

    def balance(self, asset: str) -> Decimal:
        with self._account.main.world.step():
            return self._account.main.balance(asset_named(asset).name)


class CoverControls(Controls):
    def add_subaccount(
        self,
        name: str = "sub",
        balances: Mapping[str, Number] | None = None,
    ) -> Subaccount:
        """AccountTransfer knows it, like the firm itself, by `iiban` or by `name`."""
        with self._world.step():
            account = Account(self._world, self._state.ids, name)
            self._state.accounts.append(account)
            for asset, amount in (balances or {}).items():
                account.main.deposit(asset_named(asset).name, exact(amount), now())
            return Subaccount(
                name,
                account.iiban,
                self._state.issue_key("spot", account).credentials,
                account,
            )

    def fund_earn(self, asset: str, amount: Number, unbonding_seconds: int = 0) -> str:
        """A new strategy that holds this much; returns its id."""
        with self._world.step():
            name, wallet = asset_named(asset).name, self._state.master.main
            strategy = Strategy(
                self._state.ids.txid("ES"),
                wallet,
                name,
                unbonding_seconds,
                exact(amount),
            )
            self._state.strategies[strategy.id] = strategy
            return strategy.id

    def fund_futures(self, asset: str, amount: Number) -> None:
        with self._world.step():
            self._state.futures.collateral[asset_named(asset).name] += exact(amount)

    def set_price(self, symbol: str, price: Number) -> None:
        """The same as Sandbox.set_price: every firm sees the one market."""
        with self._world.step():
            self._world.set_price(pair_named(symbol), exact(price))

    def refuse_order(self, error: str = "EOrder:Insufficient funds", after: int = 0) -> None:
        """The engine lets `after` more Spot orders through, then refuses one."""
        with self._world.step():
            self._state.engine.refusals.append((after, error))

    def fill_order(self, order_id: str, volume: Number) -> None:
        """Fill some or all of an open Spot order at its own price."""
        with self._world.step():
            order = self._state.engine.open[order_id]
            if not 0 < exact(volume) <= order.volume - order.filled:
                raise ValueError(f"{order_id} has {order.volume - order.filled} left to fill")
            price = order.limit_price or self._world.touch(order.pair, order.side)
            self._state.engine.fill(order, exact(volume), price, now(), maker=True)

    @property
    def orders(self) -> list[Order]:
        """Every Spot order that was placed, over REST or WebSocket."""
        with self._world.step():
            return [
                replace(order, fills=list(order.fills))
                for order in self._state.engine.orders.values()
            ]

    @property
    def futures_orders(self) -> list[FuturesOrder]:
        with self._world.step():
            return [copy(order) for order in self._state.futures.orders.values()]

    @property
    def futures_fills(self) -> list[Fill]:
        with self._world.step():
            return self._state.futures.fills

    def futures_position(self, symbol: str = "PF_XBTUSD") -> Decimal:
        """Negative when short."""
        with self._world.step():
            held = self._state.futures.positions.get(symbol)
            return held.size if held else ZERO

    def futures_balance(self, asset: str) -> Decimal:
        with self._world.step():
            return self._state.futures.collateral.get(asset_named(asset).name, ZERO)
