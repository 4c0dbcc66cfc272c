"""Choosing where to cover a shortfall from: what is free first, then the cheapest market."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from typing import Any

from django.utils import timezone

from accounts.access import Actor
from accounts.models import Account
from kraken_gateway.fields import ZERO
from kraken_gateway.records import OrderBook, Pair
from settlement.db import plain
from settlement.funding.forecast import Forecast
from settlement.funding.models import CoverStep
from settlement.funding.purchases import Purchase, Side, price_purchase, to_step
from settlement.funding.sources import (
    PLANNING,
    UNREADABLE,
    Offer,
    Source,
    account_offers,
    earn_offers,
    futures_offers,
    unreadable,
)
from settlement.funding.valuation import read_quote, unit_value
from settlement.mirror.connection import Kraken
from settlement.mirror.prices import Prices
from settlement.mirror.reference import Precision
from settlement.orders.listings import pairs_with
from settlement.orders.quotes import StalePrice

MAX_MARKETS = 4  # each order book takes a second of the public call budget
# how far the market may move before a purchase is approved and still fill
LEEWAY = Decimal("0.002")
LIMIT_MARGIN = Decimal("0.99")  # of a value limit, for the same reason


@dataclass(frozen=True)
class Market:
    name: str
    pair: Pair
    book: OrderBook
    side: Side
    base: str
    quote: str
    budget: Decimal


@dataclass
class Planner:
    account: Account
    asset: str
    left: Decimal  # still to be covered
    needed_by: datetime | None
    # of an account's daily limit on "orders" or on "transfers"
    left_today: Callable[[Account, str], Decimal]
    steps: list[CoverStep] = field(default_factory=list)
    passed_over: list[dict[str, Any]] = field(default_factory=list)
    # value that the steps so far use
    _planned: dict[tuple[Account, str], Decimal] = field(default_factory=dict)

    def plan(self, actor: Actor, forecast: Forecast) -> None:
        self.left = self._in_units(self.left, ROUND_CEILING)
        account, asset = self.account, self.asset
        for offer in (
            *account_offers(actor, account, asset),
            *earn_offers(account, asset),
            *futures_offers(account, asset),
        ):
            self._consider(offer)
        if self.left:
            markets = self._markets(forecast)
            for market in sorted(markets, key=self._cost_rate):
                self._buy(market)

    def _consider(self, offer: Offer) -> None:
        if reason := offer.obstacle or self._why_not(offer):
            self._pass_over(offer, reason)
            return
        assert offer.sender and offer.sender.policy.transfers and offer.available
        limit = min(offer.sender.policy.transfers.max_value, self._room(offer.sender, "transfers"))
        allowed = self._worth(offer.sender, limit, self.asset)
        amount = self._in_units(min(self.left, offer.available, allowed or ZERO), ROUND_FLOOR)
        if not amount:
            self._pass_over(
                offer,
                "It cannot be priced." if allowed is None else "The limit on value allows nothing.",
            )
            return
        summary = f"Move {plain(amount)} {self.asset} from {offer.name}"
        step = CoverStep(source=offer.source, summary=summary, amount=amount, figures=offer.figures)
        step.cost, step.cost_asset, step.wait_seconds = ZERO, self.asset, offer.wait_seconds
        self._add(step)
        self._use(offer.sender, "transfers", limit * amount / (allowed or amount))

    def _why_not(self, offer: Offer) -> str:
        assert offer.sender
        if not offer.available:
            return "It has nothing to spare."
        if offer.wait_varies or (offer.wait_seconds and self.needed_by is None):
            return (
                f"Unbonding takes about {timedelta(seconds=offer.wait_seconds)},"
                " which may or may not be in time."
            )
        wait = timedelta(seconds=offer.wait_seconds)
        if wait and self.needed_by and timezone.now() + wait > self.needed_by:
            return f"Unbonding takes {wait}, which is too late."
        if offer.sender.policy.transfers is None:
            return f"Transfers are off for {offer.sender.name}."
        if not offer.sender.credentials.filter(purpose=offer.purpose).exists():
            return f"{offer.sender.name} has no {offer.purpose} key."
        return "" if self.left else "It is not needed."

    def _markets(self, forecast: Forecast) -> list[Market]:
        """Those that can be paid from an asset with funds to spare, the best funded first."""
        prices, found, markets = Prices(self.account), [], []
        for (base, quote), pair in pairs_with(self.account, self.asset).items():
            paying = quote if base == self.asset else base
            if (spare := forecast.line(paying).spare) and pair.status in (
                "",
                "online",
                "limit_only",
            ):
                found.append((spare * (prices.of(paying) or ZERO), base, quote, pair, spare))
        if not found:
            self._pass_over(
                Offer(Source.SPOT, "Spot", ZERO),
                f"No asset that trades with {self.asset} can be spared.",
            )
        for _, base, quote, pair, spare in sorted(found, key=lambda one: (-one[0], one[1:3]))[
            :MAX_MARKETS
        ]:
            name = f"{base}/{quote}"
            try:
                with Kraken(None, PLANNING) as kraken:
                    book = kraken.depth(pair.altname, aclass=pair.aclass_base).value
            except UNREADABLE as error:
                self._pass_over(unreadable(Source.SPOT, name, error))
            else:
                markets.append(
                    Market(
                        name,
                        pair,
                        book,
                        "buy" if base == self.asset else "sell",
                        base,
                        quote,
                        spare,
                    ),
                )
        return markets

    def _cost_rate(self, market: Market) -> Decimal:
        purchase = self._price(market, market.budget)
        return purchase.cost_rate if purchase else Decimal("Infinity")

    def _price(self, market: Market, budget: Decimal) -> Purchase | None:
        limits = self.account.policy.orders
        leeway = min(LEEWAY, limits.max_price_distance_percent / 200) if limits else LEEWAY
        return price_purchase(
            market.pair,
            market.book,
            market.side,
            wanted=self.left,
            budget=budget,
            leeway=leeway,
        )

    def _buy(self, market: Market) -> None:
        limits = self.account.policy.orders
        paying = market.quote if market.side == "buy" else market.base
        most = min(limits.max_value, self._room(self.account, "orders")) if limits else ZERO
        allowed = self._worth(self.account, most, paying) if limits and self.left else market.budget
        purchase = self._price(market, min(market.budget, allowed or ZERO))
        brings = self._in_units(purchase.brings, ROUND_FLOOR) if purchase else ZERO
        if reason := self._why_not_buy(market, purchase, priced=allowed is not None):
            self._pass_over(Offer(Source.SPOT, market.name, brings), reason)
            return
        assert purchase
        quantity, limit = plain(purchase.quantity), plain(purchase.limit_price)
        step = CoverStep(source=Source.SPOT, amount=brings, wait_seconds=0)
        step.summary = (
            f"{market.side.capitalize()} {quantity} {market.base} at {limit} {market.quote} or"
            " better"
        )
        step.cost = to_step(
            purchase.cost,
            Precision(self.account).unit(market.quote),
            ROUND_CEILING,
        )
        step.cost_asset = market.quote
        step.figures = {
            "pair": market.pair.altname,
            "side": market.side,
            "quantity": quantity,
            "limit_price": limit,
        }
        self._add(step)
        self._use(self.account, "orders", most * purchase.takes / (allowed or purchase.takes))

    def _why_not_buy(self, market: Market, purchase: Purchase | None, *, priced: bool) -> str:
        limits = self.account.policy.orders
        if not self.left:
            return "It is not needed."
        if purchase is None:
            return (
                "The book, the funds to spare or the limit allow no order."
                if priced
                else "It cannot be priced."
            )
        if limits is None:
            return f"Orders are off for {self.account.name}."
        middle = (market.book.asks[0].price + market.book.bids[0].price) / 2
        if abs(purchase.limit_price - middle) * 100 > limits.max_price_distance_percent * middle:
            return (
                "The book is too thin: the price would be further from the market than the limit"
                " allows."
            )
        return ""

    def _room(self, account: Account, limits: str) -> Decimal:
        """What the daily limit leaves for the next step."""
        return max(
            self.left_today(account, limits) - self._planned.get((account, limits), ZERO),
            ZERO,
        )

    def _use(self, account: Account, limits: str, value: Decimal) -> None:
        self._planned[account, limits] = self._planned.get((account, limits), ZERO) + value

    def _worth(self, account: Account, value: Decimal, asset: str) -> Decimal | None:
        """How much of an asset a limit in the reporting currency allows."""
        try:
            with Kraken(None, PLANNING) as kraken:
                read_quote(account, kraken, asset)
            rate = unit_value(account, asset)
        except (*UNREADABLE, StalePrice):
            return None
        if rate is None:
            return None
        return value if rate.dearest == 1 else value * LIMIT_MARGIN / rate.dearest

    def _add(self, step: CoverStep) -> None:
        self.steps.append(step)
        step.number, self.left = len(self.steps), max(self.left - step.amount, ZERO)

    def _pass_over(self, offer: Offer, reason: str = "") -> None:
        available = None if offer.available is None else plain(offer.available)
        entry = {"source": offer.source, "name": offer.name, "available": available}
        self.passed_over.append(entry | {"reason": reason or offer.obstacle})

    def _in_units(self, amount: Decimal, rounding: str) -> Decimal:
        return to_step(amount, Precision(self.account).unit(self.asset), rounding)
