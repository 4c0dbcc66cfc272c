"""Asking Kraken to net the unsettled trades of one asset kind into a batch."""

from collections.abc import Callable
from datetime import datetime
from typing import Any

from django.db import transaction

from kraken_gateway import records
from kraken_gateway.errors import BatchAlreadyActive, NoTradesToSettle, Refused
from settlement.batches.polling import keep_batch
from settlement.batches.store import store_listed
from settlement.instructions.kinds.base import Handler
from settlement.instructions.lifecycle import Outcome
from settlement.instructions.models import Slot, State
from settlement.jobs.queue import wake
from settlement.mirror.evidence import keep_reply


class CreateBatch(Handler):
    _listed: list[records.Batch]

    def approvers_needed(self) -> int:
        return int(self.account.policy.batch_needs_approval)

    def moved(self) -> str | None:
        slot = Slot.objects.filter(instruction=self.instruction).first()
        made = slot.batches_in_window().first() if slot else None
        return f"Batch {made} has been made since the cut-off." if made else None

    def refresh(self) -> None:
        self._listed, _ = self._newest()

    def baseline(self) -> dict[str, Any]:
        return {"ids": [batch.batch_id for batch in self._listed]}

    def send(self, commit_as_sending: Callable[[], None]) -> Outcome:
        with self.kraken(commit_as_sending) as kraken:
            reply = kraken.create_batch(self.figures["asset_kind"])
        with transaction.atomic():
            keep_batch(self.account, kraken, reply)
            wake(self.account, "batches.follow")
        return Outcome(State.SUCCEEDED, result={"batch": reply.value.batch_id}, reply=reply)

    def read_back(self) -> Outcome | None:
        listed, read_at = self._newest()
        # The list is newest first and only grows at its head, so what was not on the page before is
        # new.
        for batch in reversed(listed):
            if (
                batch.asset_kind == self.figures["asset_kind"]
                and batch.batch_id not in self.ids_before()
            ):
                detail = "The reply was lost, but Kraken lists the new batch."
                return Outcome(State.SUCCEEDED, "read_back", detail, {"batch": batch.batch_id})
        return self.no_trace(read_at)

    def refused(self, error: Refused) -> Outcome:
        if isinstance(error, NoTradesToSettle):
            return Outcome(
                State.FAILED,
                "no_trades",
                "Kraken has no trades to settle for this asset kind.",
            )
        if isinstance(error, BatchAlreadyActive):
            detail = "The account already has an active batch of this kind. Settle that one first."
            return Outcome(State.FAILED, "batch_active", detail)
        return super().refused(error)

    def finished(self, outcome: Outcome) -> None:
        wake(self.account, "instructions.schedule")

    def _newest(self) -> tuple[list[records.Batch], datetime]:
        with self.kraken() as kraken:
            reply = kraken.list_batches(limit=50)
        with transaction.atomic():
            evidence = keep_reply(self.account, reply)
            for record in reply.value.rows:
                store_listed(self.account, record, evidence)
        return reply.value.rows, kraken.key_lease.began_at
