"""One Futures batchorder: sends, edits and cancels, each with a result of its own."""

from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import cached_property
from typing import Any

import msgspec
from django.db import transaction
from django.utils import timezone

from accounts.locks import Lock, lock
from kraken_gateway.fields import WIDE, present
from kraken_gateway.futures import batch
from kraken_gateway.records import Reply
from settlement.instructions.doubts import Doubt
from settlement.instructions.kinds.orders import futures_steps
from settlement.instructions.kinds.orders.base import (
    DEADLINE,
    DONE,
    REFUSED,
    UNKNOWN,
    Result,
    result,
    verdict,
)
from settlement.instructions.kinds.orders.futures_lookup import Before, Sightings, look
from settlement.instructions.kinds.orders.guards import Appraisal
from settlement.instructions.kinds.orders.limits import LimitedOrders
from settlement.instructions.kinds.orders.parser import as_json
from settlement.instructions.lifecycle import Outcome
from settlement.instructions.models import Instruction
from settlement.jobs.queue import wake
from settlement.mirror.connection import Kraken
from settlement.mirror.key_lease import ATTENDED, PAYMENT, Priority
from settlement.orders.connection import Futures
from settlement.orders.futures import read_open
from settlement.orders.models import Order
from settlement.orders.order_status import amend
from settlement.orders.quotes import read_futures_quotes


class FuturesBatch(LimitedOrders):
    @cached_property
    def steps(self) -> list[batch.Instruction]:
        return msgspec.convert(self.figures["instructions"], list[batch.Instruction])

    def moved(self) -> str | None:
        return super().moved() if self._orders() else None

    def blockers(self) -> list[Doubt]:
        """A batch that only cancels is held to no limit, and may go while orders are off."""
        return super().blockers() if self._orders() else []

    def repeats(self, earlier: Instruction) -> bool:
        return not self._symbols().isdisjoint(FuturesBatch(earlier)._symbols())

    def appraise(self) -> list[Appraisal]:
        return futures_steps.appraise(self.account, self._orders())

    def spends(self) -> dict[str, Decimal]:
        return futures_steps.exposure(self.account, self._orders(), self.appraise())

    def read_prices(self) -> None:
        # the review refuses a paused account, and says why
        if self._orders() and not self.account.paused_reason:
            self._read(ATTENDED)

    def refresh(self) -> None:
        self._read(PAYMENT)
        if self._orders():
            self.time_at_kraken()  # so that the send is dated by Kraken's clock, like its fills

    def baseline(self) -> dict[str, Any]:
        orders = {
            order_id: Before(
                order.client_id,
                order.quantity,
                order.filled,
                order.limit_price,
                order.stop_price,
            )
            for order_id, order in futures_steps.targets(self.account, self.steps).items()
        }
        return super().baseline() | {"orders": msgspec.to_builtins(orders)}

    def send(self, commit_as_sending: Callable[[], None]) -> Outcome:
        with Futures(self.account, PAYMENT) as futures:
            self.allow_write(futures.key_lease, commit_as_sending)
            self.deadline = timezone.now() + DEADLINE
            reply = futures.batch_order(self.steps, process_before=self.deadline)
        results = [self._said(step, row) for step, row in zip(self.steps, reply.value, strict=True)]
        self._record(results, reply, [row.filled for row in reply.value])
        return verdict(results, reply)

    def look_up(self) -> list[Result]:
        assert self.instruction.sent_at is not None
        with Futures(self.account, PAYMENT) as futures:
            seen = look(self.account, futures, self.steps, self.instruction.sent_at)
        said = self.instruction.result.get("results") or [result(UNKNOWN, "", "")] * len(self.steps)
        results = [
            earlier if earlier["outcome"] != UNKNOWN else self._seen(step, seen)
            for step, earlier in zip(self.steps, said, strict=True)
        ]
        self._record(results, seen.listing, [Decimal(0)] * len(results))
        return results

    def _orders(self) -> dict[int, batch.Send]:
        return futures_steps.resulting_orders(self.account, self.steps)

    def _symbols(self) -> set[str]:
        return {send.symbol for send in self._orders().values()}

    def _read(self, priority: Priority) -> None:
        symbols = self._symbols()
        with Kraken(None, priority) as kraken, Futures(self.account, priority) as futures:
            if any(isinstance(step, batch.Edit) for step in self.steps):
                read_open(self.account, futures)
            read_futures_quotes(self.account, kraken, futures, symbols)

    @cached_property
    def _before(self) -> dict[str, Before]:
        return msgspec.convert(self.instruction.baseline["orders"], dict[str, Before])

    def _said(self, step: batch.Instruction, row: batch.InstructionResult) -> Result:
        reason = "" if row.outcome == DONE else row.status or "no answer"
        if isinstance(step, batch.Send):
            return result(row.outcome, row.order_id, step.client_id or "", reason)
        order_id = step.order_id or ""
        return result(row.outcome, order_id, self._before[order_id].client_id, reason)

    def _seen(self, step: batch.Instruction, seen: Sightings) -> Result:
        if isinstance(step, batch.Send):
            return seen.of_send(step)
        before = self._before[step.order_id or ""]
        return (
            seen.of_edit(step, before)
            if isinstance(step, batch.Edit)
            else seen.of_cancel(step, before)
        )

    @transaction.atomic
    def _record(
        self,
        results: Sequence[Result],
        reply: Reply[Any],
        filled: Sequence[Decimal],
    ) -> None:
        lock(self.account, Lock.ORDERS)
        for step, outcome, traded in zip(self.steps, results, filled, strict=True):
            order = self.account.orders.get(client_id=outcome["client_id"])
            amend(
                order,
                reply,
                **_news(order, step, outcome, traded, self._before.get(order.order_id)),
            )
        wake(self.account, "orders.futures")


def _news(
    order: Order,
    step: batch.Instruction,
    outcome: Result,
    filled: Decimal,
    before: Before | None,
) -> dict[str, Any]:
    """What a step's result adds to what polling has shown."""
    if isinstance(step, batch.Send) and not order.order_id:
        if outcome["outcome"] == REFUSED:
            return {"placement": Order.Placement.REFUSED, "reason": outcome["reason"]}
        if outcome["outcome"] == DONE:
            state = {
                "status": "open" if filled < order.quantity else "closed",
                "live": filled < order.quantity,
            }
            return {
                "placement": Order.Placement.PLACED,
                "order_id": outcome["order_id"],
                "filled": filled,
                **state,
            }
    elif outcome["outcome"] == DONE and isinstance(step, batch.Cancel):
        return {"status": "canceled", "live": False}
    elif outcome["outcome"] == DONE and isinstance(step, batch.Edit) and before:
        kept = 0 if step.size_mode == "ABSOLUTE" else before.filled
        trail = {
            name: value for name, value in as_json(step).items() if name.startswith("trailing")
        }
        quantity = step.size and WIDE.add(step.size, kept)
        return present(
            quantity=quantity,
            limit_price=step.limit_price,
            stop_price=step.stop_price,
            terms=order.terms | trail,
        )
    return {}
