"""Holding Spot and Futures orders to the policy, and to the worth that was approved."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from decimal import Decimal
from functools import cached_property
from typing import Any

from django.db.models import Q

from accounts.policy import Policy
from settlement.instructions.doubts import Doubt
from settlement.instructions.kinds.orders import guards, worth
from settlement.instructions.kinds.orders.base import Placing
from settlement.instructions.kinds.orders.guards import Appraisal, Unpriceable
from settlement.instructions.limits import daily_blockers, shown, stale_blocker, under_policies
from settlement.instructions.models import State
from settlement.orders.quotes import StalePrice


class LimitedOrders(Placing):
    @abstractmethod
    def appraise(self) -> list[Appraisal]:
        """This instruction's orders, at the stored prices. Raises StalePrice or Unpriceable."""

    @abstractmethod
    def spends(self) -> dict[str, Decimal]:
        """How much of each asset the whole request puts at stake, at the stored prices.

        Raises as `appraise` does.
        """

    def appraise_request(self) -> list[Appraisal]:
        """The orders of every part of the request, so that splitting the request gains nothing."""
        return self._appraisals

    def waiting_parts(self) -> Q | None:
        """The request's parts that await approval. They count towards the day with this one."""
        return None

    def moved(self) -> str | None:
        if (currency := self.account.reporting_currency) != self.figures["currency"]:
            return (
                f"The orders were valued in {self.figures['currency']},"
                f" and the account now reports in {currency}."
            )
        try:
            overrun = worth.overrun(self._appraisals, self.figures)
        except (StalePrice, Unpriceable):
            return None  # `blockers` refuses, and nothing is void for want of a price
        if overrun and self.instruction.state == State.QUEUED and self._policy_blockers():
            return None  # the last look fails the instruction, and names the limit that it breaks
        return overrun

    def approvers_needed(self) -> int:
        """By the most that the request said it would spend, and by what it would spend now."""
        spends = [
            (asset, Decimal(amount)) for asset, amount in self.figures.get("spends", {}).items()
        ]
        with suppress(StalePrice, Unpriceable):
            spends += self.spends().items()
        return max(
            (self.account.policy.approvers_for(asset, amount) for asset, amount in spends),
            default=1,
        )

    def blockers(self) -> list[Doubt]:
        if found := self._policy_blockers():
            return found
        # A price may have been stored since `moved` looked.
        overrun = worth.overrun(self._appraisals, self.figures)
        return [Doubt("figures_moved", overrun)] if overrun else []

    def baseline(self) -> dict[str, Any]:
        return super().baseline() | {"value": shown(guards.total_value(self.appraise()))}

    @cached_property
    def _appraisals(self) -> list[Appraisal]:
        return self.appraise()

    def _policy_blockers(self) -> list[Doubt]:
        return under_policies(self.account, self._blockers_under)

    def _blockers_under(self, policy: Policy) -> Iterator[Doubt]:
        if policy.orders is None:
            yield guards.ORDERS_OFF
            return
        try:
            value, request = guards.total_value(self._appraisals), self.appraise_request()
        except StalePrice as stale:
            yield stale_blocker(stale, queued=self.instruction.state == State.QUEUED)
        except Unpriceable as unpriceable:
            yield unpriceable.as_blocker()
        else:
            yield from guards.limit_blockers(
                request,
                policy.orders,
                self.account.reporting_currency,
            )
            yield from daily_blockers(self.instruction, value, policy.orders, self.waiting_parts())
