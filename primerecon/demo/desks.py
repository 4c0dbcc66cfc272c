"""What the demo firm's two desks have done at the practice Kraken."""

from datetime import datetime, timedelta
from decimal import Decimal
from random import Random

from kraken_gateway.sandbox import Firm, Sandbox

PRICES = {
    "BTC-USD": Decimal(64000),
    "ETH-USD": Decimal(2500),
    "SOL-USD": Decimal(150),
    "BTC-EUR": Decimal(59260),
}
_PACE = {"confirm_delay_seconds": 4, "transfer_delay_seconds": 3, "complete_delay_seconds": 2}
_CENT = Decimal("0.01")


def trade(
    firm: Firm,
    dice: Random,
    symbol: str,
    side: str,
    value: int,
    at: datetime | None = None,
) -> str:
    """A trade worth about `value` in the quote asset, near the market."""
    price = (PRICES[symbol] * dice.randint(9950, 10050) / 10000).quantize(_CENT)
    quantity = (Decimal(value) * dice.randint(800, 1200) / 1000 / price).quantize(Decimal("0.0001"))
    fee = (quantity * price * Decimal("0.0004")).quantize(_CENT)
    return firm.prime_trade(symbol, side, quantity, price, fee, at=at)


def main_desk(sandbox: Sandbox, dice: Random, now: datetime) -> Firm:
    """Nothing is wrong here, and today's trades wait for their batch."""
    firm = sandbox.add_firm("main", balances={})
    firm.add_history(days=21, trades_per_day=14, until=now - timedelta(hours=8))
    morning = now - timedelta(hours=7)
    for asset, amount in {
        "USD": 2_500_000,
        "EUR": 600_000,
        "BTC": 25,
        "ETH": 600,
        "SOL": 8000,
    }.items():
        firm.deposit(asset, amount, at=morning)
    leaning = {"BTC-USD": "buy", "ETH-USD": "sell", "SOL-USD": "buy", "BTC-EUR": "buy"}
    for step in range(48):
        symbol = dice.choice(list(leaning))
        side = leaning[symbol] if step % 4 else dice.choice(["buy", "sell"])
        trade(firm, dice, symbol, side, 18_000, morning + timedelta(minutes=30 + step * 8))
    for symbol, quantity, price in (("AAPLx-USD", "120", "229.85"), ("TSLAx-USD", "45", "351.20")):
        firm.prime_trade(symbol, "buy", quantity, price, fee="9.50", at=now - timedelta(minutes=25))
    firm.behave(**_PACE)
    return firm


def treasury(sandbox: Sandbox, dice: Random, now: datetime) -> Firm:
    """A confirmed batch, with faults planted around it.

    One leg is ready, one is short of funds, and one is overstated.
    """
    firm = sandbox.add_firm("treasury", balances={})
    firm.add_history(days=14, trades_per_day=8, until=now - timedelta(hours=8))
    morning = now - timedelta(hours=7)
    for asset, amount in {"USD": 1_200_000, "EUR": 150_000}.items():
        firm.deposit(asset, amount, at=morning)
    firm.post_entry("USD", "-18250.00", "transfer", at=morning + timedelta(minutes=10))
    plan = (
        [("BTC-USD", "buy", 60_000)] * 8
        + [("ETH-USD", "sell", 25_000)] * 4
        + [("BTC-EUR", "buy", 20_000)] * 3
    )
    dice.shuffle(plan)
    trades = [
        trade(firm, dice, symbol, side, value, morning + timedelta(minutes=20 + step * 22))
        for step, (symbol, side, value) in enumerate(plan)
    ]
    euro_trade = next(
        one for one in firm.trades if one.id == trades[plan.index(("BTC-EUR", "buy", 20_000))]
    )
    firm.overstate_leg("EUR", by=euro_trade.fee)
    sold = sum(
        (one.quantity for one in firm.trades if one.id in trades and one.pair.base.name == "ETH"),
        Decimal(0),
    )
    surplus = firm.balance("ETH") - (sold - Decimal("6.5"))
    move = firm.withdraw if surplus > 0 else firm.deposit
    move("ETH", abs(surplus), at=now - timedelta(minutes=70))
    firm.fund_earn("ETH", 4)
    firm.fund_futures("USD", 60_000)
    firm.behave(confirm_delay_seconds=None)
    firm.confirm(firm.create_batch(at=now - timedelta(minutes=50)), at=now - timedelta(minutes=48))
    firm.behave(**_PACE)
    return firm
