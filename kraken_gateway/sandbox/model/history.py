"""Invented trading, for a firm that needs a past."""

from decimal import ROUND_UP, Decimal

from kraken_gateway.sandbox.model.basics import DAY, rounded
from kraken_gateway.sandbox.model.markets import pair_named
from kraken_gateway.sandbox.model.prime_trades import PrimeTrade, counter_value
from kraken_gateway.sandbox.model.state import FirmState

SYMBOLS = ("BTC-USD", "ETH-USD", "SOL-USD", "DOGE-USD", "BTC-EUR")
FEE_RATE = Decimal("0.0004")
HOUR = 3600


def lay_history(firm: FirmState, days: int, trades_per_day: int, until: Decimal) -> list[str]:
    """Each day: eight hours of trading, a batch, deposits that cover it, and its settlement."""
    batch_ids = []
    for days_ago in range(days, 0, -1):
        opening = Decimal(int(until)) - days_ago * DAY
        for index in range(trades_per_day):
            firm.blotter.record(_invent_trade(firm, opening + 8 * HOUR * index // trades_per_day))
        batch = firm.settlement.create("currency", opening + 9 * HOUR)
        for leg in batch.legs.values():
            if leg.direction == "outgoing":
                firm.master.main.deposit(
                    leg.asset,
                    rounded(leg.amount, 0, ROUND_UP),
                    batch.created_at + 60,
                )
        firm.settlement.see_through(batch, batch.created_at + 600)
        batch_ids.append(batch.id)
    return batch_ids


def _invent_trade(firm: FirmState, at: Decimal) -> PrimeTrade:
    dice = firm.ids.random
    pair = pair_named(dice.choice(SYMBOLS))
    price = rounded(
        firm.world.prices[pair] * dice.randint(9700, 10300) / 10000,
        pair.price_decimals,
    )
    quantity = rounded(dice.randint(1000, 40000) / price, 6)
    amount = counter_value(pair, quantity, price)
    return PrimeTrade(
        id=firm.ids.uuid(),
        order_id=firm.ids.uuid(),
        time=at,
        revised_at=at,
        pair=pair,
        side=dice.choice(("buy", "sell")),
        quantity=quantity,
        price=price,
        amount=amount,
        fee=rounded(amount * FEE_RATE, 2),
        fee_asset=pair.quote.name,
        status="Confirmed",
        quote_sized=False,
    )
