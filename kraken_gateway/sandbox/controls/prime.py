"""Prime trades and their settlement.

Batch methods raise Refusal where the call over the wire would be refused.
"""

from copy import copy, deepcopy
from dataclasses import replace
from typing import Any

from kraken_gateway.sandbox.controls.base import Controls
from kraken_gateway.sandbox.model.basics import Number, When, exact, moment
from kraken_gateway.sandbox.model.batches import Batch, Transfer
from kraken_gateway.sandbox.model.history import lay_history
from kraken_gateway.sandbox.model.markets import asset_named, pair_named
from kraken_gateway.sandbox.model.prime_trades import PrimeTrade, counter_value


class PrimeControls(Controls):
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
        """Add a Prime trade.

        `side` and `quantity` refer to the base asset, even if `quote_sized`. By default `amount` is
        rounded to cents.
        """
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
                amount=counter_value(pair, exact(quantity), rate)
                if amount is None
                else exact(amount),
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
        """A new revision with another quantity, price, amount, fee, fee_asset, side or status.

        Legs do not follow.
        """
        with self._world.step():
            old = self._state.blotter.latest[trade_id]
            changes |= {
                name: exact(changes[name])
                for name in changes.keys() & {"quantity", "price", "amount", "fee"}
            }
            revised_at = self._settlement.trade_time() if at is None else moment(at)
            trade = replace(old, revision=old.revision + 1, revised_at=revised_at, **changes)
            if changes.keys() & {"quantity", "price"} and "amount" not in changes:
                trade = replace(
                    trade,
                    amount=counter_value(trade.pair, trade.quantity, trade.price),
                )
            self._state.blotter.record(trade)

    def cancel_trade(self, trade_id: str, at: When = None) -> None:
        self.amend_trade(trade_id, status="Canceled", at=at)

    def hide_trade(self, trade_id: str) -> None:
        """Keep a trade off the stream from now on; batches still take it.

        See also `prime_trade(hidden=True)`.
        """
        with self._world.step():
            self._state.blotter.hidden.add(trade_id)

    def reveal_trade(self, trade_id: str) -> None:
        with self._world.step():
            self._state.blotter.hidden.discard(trade_id)
            self._state.blotter.announce(self._state.blotter.latest[trade_id])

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

    def withdraw_batch(self, batch_id: str) -> None:
        """Take the batch out of Get and List, and give its trades to the next one.

        Money that moved is not returned.
        """
        with self._world.step():
            self._settlement.withdraw(self._settlement.find(batch_id))

    def reinstate_batch(self, batch_id: str) -> None:
        """Bring a withdrawn batch back as it stood."""
        with self._world.step():
            self._settlement.reinstate(batch_id)

    def add_history(
        self,
        days: int = 14,
        trades_per_day: int = 10,
        *,
        until: When = None,
    ) -> list[str]:
        """A funded, completed batch on each of the days before `until`, and their ids.

        Call it before other trading.
        """
        with self._world.step():
            return lay_history(self._state, days, trades_per_day, moment(until))

    def overstate_leg(self, asset: str, by: Number) -> None:
        """In the next batch that has a leg in this asset."""
        with self._world.step():
            self._settlement.overstatements[asset] = exact(by)

    def fail_transfer(self, asset: str) -> None:
        """The next transfer of this asset to end moves nothing.

        Kraken retries an incoming leg by itself.
        """
        with self._world.step():
            self._settlement.mishaps[asset].append(None)

    def short_transfer(self, asset: str, by: Number) -> None:
        with self._world.step():
            self._settlement.mishaps[asset].append(exact(by))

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
