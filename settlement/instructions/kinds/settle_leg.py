"""Paying one outgoing leg. `SettleLeg.send` makes the call that moves the money.

The numbered steps are those at the head of worker.py, which calls the methods here.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from decimal import Decimal
from typing import Any

from kraken_gateway.errors import KeyRejected, Refused
from settlement.batches.announcements import transfer_failed
from settlement.batches.models import Leg
from settlement.batches.polling import read_batch
from settlement.batches.proof import work_out
from settlement.batches.statuses import LegStatus
from settlement.db import plain
from settlement.funding.funds import funds_of
from settlement.instructions.blockers import Readiness, Verdict
from settlement.instructions.doubts import unseen
from settlement.instructions.kinds.base import Handler
from settlement.instructions.lifecycle import Outcome
from settlement.instructions.limits import why_not_automatic
from settlement.instructions.models import Instruction, State
from settlement.instructions.stray_debits import (
    could_be_payment,
    payable_since,
    stray_debits,
    transfers_since,
    unbooked_falls,
)
from settlement.instructions.transfer_status import debits_since, seen_running, transfer_marks
from settlement.jobs.queue import CLOCK_SLACK, wake
from settlement.mirror.balances import read_balances
from settlement.mirror.connection import Kraken
from settlement.mirror.feeds import feed_for, refusals_shown
from settlement.mirror.key_dates import key_view_is_known, read_key_view
from settlement.mirror.latest_transfers import read_entries
from settlement.mirror.models import LedgerEntry, Source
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
    _unmirrored: Sequence[LedgerEntry] = ()  # transfers that `refresh` found in Kraken's ledger

    def moved(self) -> str | None:
        leg = self._leg()
        if leg.batch.withdrawn_at:
            return "Kraken has withdrawn the batch."
        if leg.status in (LegStatus.SETTLED, LegStatus.REMOVED):
            return f"The leg has been {leg.status} since the request."
        now = figures_of(leg)
        for name in ("amount", "outstanding"):
            if Decimal(now[name]) != Decimal(self.figures[name]):
                return (
                    f"The leg's {name} was {self.figures[name]} {leg.asset} at the request,"
                    f" and is now {now[name]}."
                )
        if (now["direction"], now["trades_digest"]) != (
            self.figures["direction"],
            self.figures["trades_digest"],
        ):
            return "The leg's direction or the batch's trades have changed since the request."
        if self.instruction.authority_id:
            return why_not_automatic(leg, self.account.policy, but=self.instruction)
        return None

    def approvers_needed(self) -> int:
        if self.instruction.authority_id:
            return 0
        return self.account.policy.approvers_for(
            self.figures["asset"],
            Decimal(self.figures["amount"]),
        )

    def must_wait(self) -> bool:
        blockers = unseen(
            Readiness(self.account).blockers(self._leg()),
            self.instruction.overridden,
        )
        return bool(blockers) and all(blocker.passing for blocker in blockers)

    def verdict(self) -> Verdict:
        leg = self._leg()
        # Proven afresh: the stored proof is only as new as the last run of the checks.
        legs = work_out(leg.batch, self.account.terms, Precision(self.account)).legs
        proven_leg = next((one for one in legs if one == leg), leg)
        return Readiness(self.account, self._unmirrored).verdict(proven_leg)

    def refresh(self) -> None:
        """Step 2: read the balances, the ledger and the batch.

        The batch comes last, so that the read which shows a colleague's payment is the newest.
        """
        with self.kraken() as kraken:
            if not key_view_is_known(self.account):
                with refusals_shown(feed_for(self.account, Source.KEY)):
                    read_key_view(self.account, kraken)
            with refusals_shown(feed_for(self.account, Source.BALANCES)):
                read_balances(self.account, kraken)
            leg = self._leg()
            with refusals_shown(feed_for(self.account, Source.LEDGER)):
                self._read_ledger(kraken, leg)
            if stray_debits(leg, transfers_since(leg.batch, self._unmirrored)):
                self._read_other_batches(kraken)
            read_batch(self.account, kraken, self.figures["batch"])

    def _read_ledger(self, kraken: Kraken, leg: Leg) -> None:
        """Read the transfers, and other entries only if those may explain a fall in balance."""
        since = payable_since(leg.batch)
        self._unmirrored = read_entries(self.account, kraken, since, of_type="transfer")
        falls = unbooked_falls(leg.batch, funds_of(self.account), self._unmirrored)
        if could_be_payment(falls.get(leg.asset, Decimal(0)), leg):
            polled_until = feed_for(self.account, Source.LEDGER).complete_until or since
            latest = read_entries(self.account, kraken, max(since, polled_until - CLOCK_SLACK))
            others = [entry for entry in latest if entry.type != "transfer"]
            self._unmirrored = [*self._unmirrored, *others]

    def _read_other_batches(self, kraken: Kraken) -> None:
        """Read the account's other open batches.

        A new debit may be a colleague's payment of another batch, which a read of that batch
        explains.
        """
        readable = self.account.batches.open().filter(refusal="")
        for other in readable.exclude(kraken_id=self.figures["batch"]):
            try:
                read_batch(self.account, kraken, other.kraken_id)
            except KeyRejected:
                raise
            except Refused:
                continue  # the debit then stays unexplained

    def for_last_look(self, current: Instruction) -> "SettleLeg":
        handler = SettleLeg(current)
        handler._unmirrored = self._unmirrored
        return handler

    def baseline(self) -> dict[str, Any]:
        leg = self._leg()
        return {
            "marks": transfer_marks(leg),
            "revision": leg.batch.revisions.latest("id").pk,
            "debits": [
                debit.refid
                for debit in stray_debits(leg, transfers_since(leg.batch, self._unmirrored))
            ],
        }

    def send(self, commit_as_sending: Callable[[], None]) -> Outcome:
        """Steps 3 to 6: pay the leg."""
        with self.kraken(commit_as_sending) as kraken:
            # In order, this takes the key, chooses the nonce, runs `commit_as_sending` and calls
            # Kraken. If the commit raises, no call is made.
            reply = kraken.settle_leg(self.figures["batch"], self._leg().raw_asset)
        wake(self.account, "batches.follow")
        transfer = reply.value
        result = {
            "transfer_id": transfer.transfer_id,
            "amount": plain(transfer.amount),
            "status": transfer.status,
        }
        outcome = Outcome(
            State.SUCCEEDED,
            result=result,
            reply=reply,
            transfer_status=Transfer.PENDING,
        )
        if transfer.status == "failed":
            detail = "Kraken reports that the transfer failed. The leg is still owed."
            return replace(
                outcome,
                state=State.FAILED,
                code="transfer_failed",
                detail=detail,
                transfer_status="failed",
            )
        return outcome

    def read_back(self) -> Outcome | None:
        """Step 8: compare the leg's transfers with the baseline that was stored before sending."""
        with self.kraken() as kraken:
            read_batch(self.account, kraken, self.figures["batch"])
        leg = self._leg()
        has_new_transfer = transfer_marks(leg) != self.instruction.baseline["marks"]
        if has_new_transfer or seen_running(leg, self.instruction):
            detail = "The reply was lost, but Kraken shows a transfer begun since."
            return Outcome(State.SUCCEEDED, "read_back", detail, transfer_status=Transfer.PENDING)
        outcome = self.no_trace(kraken.key_lease.began_at)
        if outcome and debits_since(leg, self.instruction):
            return self.ask_person(
                "Kraken shows no transfer on the leg, but the ledger shows a new debit.",
            )
        return outcome

    def finished(self, outcome: Outcome) -> None:
        if outcome.transfer_status == Transfer.FAILED:
            transfer_failed(self._leg())

    def _leg(self) -> Leg:
        return (
            Leg.objects.select_related("batch__account")
            .prefetch_related("transfers")
            .get(pk=self.instruction.leg_id or 0)
        )
