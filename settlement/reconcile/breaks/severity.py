"""How much a break puts at stake, and how urgent that makes it."""

from bisect import bisect_right
from datetime import datetime, timedelta
from decimal import ROUND_UP, Decimal
from functools import cache

from accounts.models import Account
from settlement.mirror.prices import Prices
from settlement.mirror.reference import names_for
from settlement.reconcile.breaks.cases import Case
from settlement.reconcile.causes.base import PAID_TWICE
from settlement.reconcile.kinds import ValuedBy
from settlement.reconcile.models import Kind, Severity

LEVELS = list(Severity)
THRESHOLDS_USD = (100, 10_000, 1_000_000)  # where medium, high and critical begin
AGES = (timedelta(days=2), timedelta(days=7))  # an open break rises one level at each
# Close enough to the dollar to share its thresholds.
NEAR_USD = frozenset({"USD", "EUR", "GBP", "CHF", "CAD", "AUD", "USDT", "USDC"})
_HIGH = LEVELS.index(Severity.HIGH)


def may_be_wrong_payment(kind: str, cause_code: str) -> bool:
    return Kind(kind).traits.may_be_wrong_payment or cause_code == PAID_TWICE


def grade(
    usd: Decimal | None,
    *,
    at_least_high: bool,
    opened_at: datetime,
    now: datetime,
) -> tuple[Severity, datetime | None]:
    """The severity, and when age will next raise it. What cannot be priced may be large."""
    level = _HIGH if usd is None else bisect_right(THRESHOLDS_USD, usd)
    steps = bisect_right(AGES, now - opened_at)
    if at_least_high:
        level = max(level, _HIGH)
    highest = len(LEVELS) - 1
    level = min(level + steps, highest)
    can_rise = steps < len(AGES) and level < highest
    return LEVELS[level], (opened_at + AGES[steps] if can_rise else None)


class Valuer:
    def __init__(self, account: Account) -> None:
        names = names_for(account)
        self._currency = names.asset(account.reporting_currency)
        self._unit = Decimal("0.01") if self._currency in NEAR_USD else Decimal("0.00000001")
        self._prices = Prices(account)
        self._pair = cache(names.pair)

    def value(self, case: Case) -> Decimal | None:
        """In the reporting currency."""
        if case.text("symbol"):
            worth = self._of_trade(case)
        elif case.difference is not None:
            worth = self._worth(case.asset, case.difference)
        elif Kind(case.kind).traits.valued_by is ValuedBy.ASSET_ROWS:
            worth = next(
                filter(None, (self._worth(asset, case.number(asset)) for asset in case.rows)),
                None,
            )
        else:
            worth = None
        return None if worth is None else worth.quantize(self._unit, ROUND_UP)

    def in_usd(self, value: Decimal | None) -> Decimal | None:
        if value is None or self._currency in NEAR_USD:
            return value
        rate = self._prices.of(self._currency, "USD")
        return None if rate is None else value * rate

    def _worth(self, asset: str, amount: Decimal | None) -> Decimal | None:
        rate = self._prices.of(asset) if asset and amount is not None else None
        return None if rate is None or amount is None else abs(amount) * rate

    def _of_trade(self, case: Case) -> Decimal | None:
        """The largest difference if only the trade's figures differ, or else the whole trade."""
        base, quote = self._pair(case.text("symbol")) or ("", "")
        quantity = case.number("quantity")
        paired = Kind(case.kind).traits.valued_by is ValuedBy.CHANGED_FIGURES
        if not paired or any(
            self._differs(case, label) for label in ("symbol", "side", "status", "fee_asset")
        ):
            return self._worth(quote, case.number("amount")) or self._worth(base, quantity)
        worths = []
        for label in ("quantity", "price", "amount", "fee"):
            expected, found = case.numbers(label)
            if expected is not None and found is not None and expected != found:
                asset = base if label == "quantity" else quote
                if label == "fee":
                    asset = case.text("fee_asset") or case.asset or quote
                units = (quantity or 1) if label == "price" else 1
                worths.append(self._worth(asset, (found - expected) * units))
        if not worths:
            return self._worth(quote, case.number("amount"))
        return None if None in worths else max(filter(None, worths))

    def _differs(self, case: Case, label: str) -> bool:
        expected, found = case.rows.get(label, (None, None))
        if not expected or not found or expected == found:
            return False
        return label != "symbol" or self._pair(expected) != self._pair(found)
