"""Paying one outgoing leg, and following the transfer that this begins."""

import json
from collections.abc import Callable
from dataclasses import replace
from datetime import timedelta
from decimal import Decimal
from typing import Any

from django.conf import settings

from settlement.batches.announcing import transfer_failed
from settlement.batches.models import Leg
from settlement.batches.polling import read_batch
from settlement.batches.proof import work_out
from settlement.db import plain
from settlement.instructions.authority import why_not_automatic
from settlement.instructions.blockers import Blocker, Readiness
from settlement.instructions.kinds.base import Handler
from settlement.instructions.models import Instruction, State
from settlement.instructions.states import Outcome
from settlement.jobs.queue import wake
from settlement.mirror.balances import read_balances
from settlement.mirror.feeds import feed_for, refusals_shown
from settlement.mirror.models import Source
from settlement.mirror.reference import Precision

Transfer = Instruction.Transfer


def figures_of(leg: Leg) -> dict[str, Any]:
    return {
        "batch": leg.batch.kraken_id,
        "asset": leg.asset,
        "direction": leg.direction,
        "amount": plain(leg.amount),
        "outstanding": plain(leg.outstanding),
        "trade_count": leg.batch.named_count,
        "trades_digest": leg.batch.trades_digest,
    }


class SettleLeg(Handler):
    def moved(self) -> str | None:
        leg = self._leg()
        if leg.status in ("settled", "removed"):
            return f"The leg has been {leg.status} since the request."
        now = figures_of(leg)
        for name in ("amount", "outstanding"):
            if Decimal(now[name]) != Decimal(self.figures[name]):
                return f"The leg's {name} was {self.figures[name]} {leg.asset} at the request, and is now {now[name]}."
        if (now["direction"], now["trades_digest"]) != (self.figures["direction"], self.figures["trades_digest"]):
            return "The leg's direction or the batch's trades have changed since the request."
        if self.instruction.authority_id:
            return why_not_automatic(leg, self.account.policy, but=self.instruction)
        return None

    def approvers_needed(self) -> int:
        if self.instruction.authority_id:
            return 0
        return self.account.policy.approvers_for(self.figures["asset"], Decimal(self.figures["amount"]))

    def blockers(self) -> list[Blocker]:
        leg = self._leg()
        # Proven afresh: the stored proof is only as new as the last run of the checks.
        legs = work_out(leg.batch, self.account.terms, Precision(self.account)).legs
        return Readiness(self.account).blockers(next((proven for proven in legs if proven == leg), leg))

    def refresh(self) -> None:
        with self.kraken() as kraken:
            read_batch(self.account, kraken, self.figures["batch"])
            with refusals_shown(feed_for(self.account, Source.BALANCES)):
                read_balances(self.account, kraken)

    def baseline(self) -> dict[str, Any]:
        leg = self._leg()
        return {"marks": _transfer_marks(leg), "revision": leg.batch.revisions.latest("id").pk}

    def send(self, before_write: Callable[[], None]) -> Outcome:
        with self.kraken(before_write) as kraken:
            reply = kraken.settle_leg(self.figures["batch"], self._leg().raw_asset)
        wake(self.account, "batches.follow")
        transfer = reply.value
        result = {"transfer_id": transfer.transfer_id, "amount": plain(transfer.amount), "status": transfer.status}
        outcome = Outcome(State.SUCCEEDED, result=result, reply=reply, transfer_status=Transfer.PENDING)
        if transfer.status == "failed":
            detail = "Kraken reports that the transfer failed. The leg is still owed."
            return replace(outcome, state=State.FAILED, code="transfer_failed", detail=detail, transfer_status="failed")
        return outcome

    def read_back(self) -> Outcome | None:
        with self.kraken() as kraken:
            read_batch(self.account, kraken, self.figures["batch"])
        if _transfer_marks(self._leg()) != self.instruction.baseline["marks"] or self._seen_running():
            detail = "The reply was lost, but Kraken shows a transfer begun since."
            return Outcome(State.SUCCEEDED, "read_back", detail, transfer_status=Transfer.PENDING)
        return self.no_trace(kraken.key_turns.began_at)

    def finished(self, outcome: Outcome) -> None:
        if outcome.transfer_status == Transfer.FAILED:
            transfer_failed(self._leg())

    def transfer_status(self) -> Transfer:
        """What the mirror shows of the transfer that this payment began. Call with the batches locked."""
        leg, before, sent_at = self._leg(), self.instruction.baseline["marks"], self.instruction.sent_at
        marks = _transfer_marks(leg)
        if leg.status == "settled":
            return Transfer.COMPLETED
        if leg.status == "in_progress":
            return Transfer.PENDING
        if leg.status == "partially_settled" and (marks["transfers"], leg.status) != (
            before["transfers"],
            before["status"],
        ):
            return Transfer.SHORT
        said_failed = marks["latest"] != before["latest"] and '"failed"' in json.dumps(marks["latest"]).lower()
        if said_failed or self._seen_running():
            return Transfer.FAILED
        # Reads can lag behind a write. Where Kraken said that the money moved, no wait makes it safe to pay again.
        waited = timedelta(seconds=settings.READ_BACK_SECONDS)
        no_trace = sent_at and leg.batch.read_at and leg.batch.read_at >= sent_at + waited
        return (
            Transfer.FAILED if no_trace and self.instruction.result.get("status") != "completed" else Transfer.PENDING
        )

    def _seen_running(self) -> bool:
        """Whether the leg has been seen in progress since the payment."""
        leg = self._leg()
        running = {"legs": [{"asset": leg.raw_asset, "status": "in_progress"}]}
        return leg.batch.revisions.filter(
            pk__gt=self.instruction.baseline["revision"], state__contains=running
        ).exists()

    def _leg(self) -> Leg:
        return (
            Leg.objects.select_related("batch__account")
            .prefetch_related("transfers")
            .get(pk=self.instruction.leg_id or 0)
        )


def _transfer_marks(leg: Leg) -> dict[str, Any]:
    """All that changes on a leg when a transfer begins."""
    transfers = sorted(transfer.external_id for transfer in leg.listed_transfers)
    return {"status": leg.status, "transfers": transfers, "latest": leg.latest_transfer}
