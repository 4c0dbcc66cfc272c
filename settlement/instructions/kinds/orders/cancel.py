"""Cancelling up to 50 of the service's Spot orders. Always over REST."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from kraken_gateway.errors import KeyRejected, Refused
from settlement.instructions.kinds.base import Handler
from settlement.instructions.kinds.orders.base import DONE, NOT_DONE, REFUSED, result, verdict
from settlement.instructions.lifecycle import Outcome
from settlement.instructions.models import State
from settlement.jobs.queue import wake
from settlement.orders import spot


class CancelOrders(Handler):
    def refresh(self) -> None:
        """A cancel waits for no read."""

    def baseline(self) -> dict[str, Any]:
        return {}

    def send(self, commit_as_sending: Callable[[], None]) -> Outcome:
        ids = self.figures["order_ids"]
        with self.kraken(commit_as_sending) as kraken:
            reply = kraken.cancel_order(ids[0]) if len(ids) == 1 else kraken.cancel_orders(ids)
        if reply.value != len(ids):
            detail = f"Kraken cancelled {reply.value} of {len(ids)} orders. We are reading which."
            return Outcome(State.UNKNOWN, "count_differs", detail, reply=reply)
        orders = self.account.orders.filter(order_id__in=ids).order_by("id")
        return verdict([result(DONE, order.order_id, order.client_id) for order in orders], reply)

    def read_back(self) -> Outcome | None:
        try:
            with self.kraken() as kraken:
                spot.read_by_id(self.account, kraken, self.figures["order_ids"])
        except KeyRejected:
            raise
        except Refused as error:
            return self.ask_person(f"Kraken will not let us look the orders up: {error}")
        orders = self.account.orders.filter(order_id__in=self.figures["order_ids"]).order_by("id")
        if any(order.live for order in orders):
            ending = self.no_trace(kraken.key_lease.began_at)
            if ending is None or ending.state == State.UNKNOWN:
                return ending
        results = []
        for order in orders:
            outcome = NOT_DONE if order.live else DONE if order.status == "canceled" else REFUSED
            reason = "" if outcome == DONE else f"{order.order_id} is {order.status}"
            results.append(result(outcome, order.order_id, order.client_id, reason))
        # An order that is still open must not hide behind the word succeeded.
        return (
            replace(verdict(results), state=State.FAILED)
            if any(o.live for o in orders)
            else verdict(results)
        )

    def finished(self, outcome: Outcome) -> None:
        wake(self.account, "orders.spot")
