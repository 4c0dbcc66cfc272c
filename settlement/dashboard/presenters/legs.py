"""Where legs, batches and instructions stand, and what this person may do about them."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from functools import cache, cached_property
from typing import Any

from django.db.models import Q, QuerySet

from accounts.access import Actor
from accounts.models import Role
from settlement.batches.models import Batch, Leg
from settlement.batches.statuses import BatchStatus, LegStatus
from settlement.instructions.blockers import Readiness, Verdict
from settlement.instructions.doubts import Doubt, receipt
from settlement.instructions.earlier_payments import POSSIBLY_PAID
from settlement.instructions.kinds import handler_for
from settlement.instructions.kinds.settle_leg import figures_of
from settlement.instructions.models import NEEDS_PERSON, UNFINISHED, UNSENT, Instruction, State

_FINISHED = (LegStatus.SETTLED, LegStatus.REMOVED)


def instructions() -> QuerySet[Instruction]:
    """Instructions, with the related records that a page shows."""
    rows = Instruction.objects.select_related("account", "requested_by", "leg")
    return rows.prefetch_related("approvals__approver")


def legs() -> QuerySet[Leg]:
    return Leg.objects.select_related("batch__account").prefetch_related(
        "transfers",
        "batch__account__schedules",
    )


def fingerprint(figures: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(figures, sort_keys=True).encode()).hexdigest()


@dataclass(frozen=True)
class Decision:
    """What to offer for an instruction. The use cases judge again."""

    actor: Actor
    instruction: Instruction
    # `decided_failures`, where a page has read them for all its rows
    decided: list[Instruction] | None = None

    @property
    def own(self) -> bool:
        return self.instruction.requested_by == self.actor.user

    @property
    def approved(self) -> bool:
        return any(
            approval.approver == self.actor.user for approval in self.instruction.approvals.all()
        )

    @property
    def awaited(self) -> bool:
        return self.instruction.state == State.AWAITING_APPROVAL

    @property
    def may_decide(self) -> bool:
        open_to_them = self.awaited and not self.own and not self.approved
        return open_to_them and handler_for(self.instruction).may_approve(self.actor)

    @cached_property
    def warnings(self) -> list[Doubt]:
        """As they stand now. A leg's warnings are those of its `LegProgress`."""
        if self.instruction.leg_id or not self.awaited:
            return []
        return handler_for(self.instruction).warnings(self.decided)

    @property
    def receipt(self) -> str:
        return receipt(self.warnings)

    @property
    def needs_person(self) -> bool:
        """Reading Kraken could not tell what became of it."""
        return self.instruction.code == NEEDS_PERSON

    @property
    def may_give_outcome(self) -> bool:
        return (
            self.needs_person
            and not self.own
            and self.actor.may(Role.APPROVER, self.instruction.account)
        )

    @property
    def may_cancel(self) -> bool:
        unsent = self.instruction.state in UNSENT
        return unsent and self.actor.may(Role.OPERATOR, self.instruction.account)


@dataclass(frozen=True)
class LegProgress:
    """How far a leg has come towards being settled, and what this person may do next."""

    leg: Leg
    verdict: Verdict
    free: Decimal | None
    decision: Decision | None  # about its unfinished instruction
    operator: bool

    @property
    def warnings(self) -> list[Doubt]:
        """The warnings, for as long as someone can still act on them."""
        return self.verdict.warnings if self.owed and not self.under_way else []

    @property
    def receipt(self) -> str:
        return receipt(self.warnings)

    @property
    def in_doubt(self) -> bool:
        """Whether the trades prove the leg, and something else speaks against paying it."""
        possibly_paid = any(blocker.code == POSSIBLY_PAID for blocker in self.blockers)
        return self.leg.proof == Leg.Proof.PROVEN and (possibly_paid or bool(self.warnings))

    @property
    def owed(self) -> bool:
        return self.leg.direction == "outgoing" and self.leg.status not in _FINISHED

    @property
    def under_way(self) -> bool:
        """Money may have left already, so the funds that remain say nothing about this leg."""
        sent = self.decision is not None and self.decision.instruction.state not in UNSENT
        return sent or self.leg.status == LegStatus.IN_PROGRESS

    @property
    def blockers(self) -> list[Doubt]:
        """What stops a payment, for as long as a payment is still to be made."""
        return self.verdict.blockers if self.owed and not self.under_way else []

    @property
    def shortfall(self) -> Doubt | None:
        return next(
            (blocker for blocker in self.blockers if blocker.code == "insufficient_funds"),
            None,
        )

    @property
    def ready(self) -> bool:
        return self.owed and not self.verdict.blockers and self.decision is None

    @property
    def overridable(self) -> bool:
        return (
            bool(self.blockers)
            and self.decision is None
            and all(blocker.liftable for blocker in self.blockers)
        )

    @property
    def our_amount(self) -> Decimal | None:
        """Our net in the leg's own direction, to be read beside Kraken's amount."""
        return None if self.leg.our_net is None else self.leg.sign(self.leg.our_net)

    @property
    def fingerprint(self) -> str:
        return fingerprint(figures_of(self.leg))


def progress_of(actor: Actor, of: Iterable[Leg]) -> list[LegProgress]:
    """The progress of rows from `legs()`, read in a fixed number of queries per account."""
    found = list(of)
    unfinished = Q(state__in=UNFINISHED) | Q(transfer_status=Instruction.Transfer.PENDING)
    decisions = {
        one.leg_id: Decision(actor, one) for one in instructions().filter(unfinished, leg__in=found)
    }
    readiness = cache(Readiness)
    return [
        LegProgress(
            leg=leg,
            verdict=readiness(leg.batch.account).verdict(leg),
            free=readiness(leg.batch.account).free_funds(leg),
            decision=decisions.get(leg.pk),
            operator=actor.may(Role.OPERATOR, leg.batch.account),
        )
        for leg in found
    ]


def waits_for(batch: Batch, its_legs: list[LegProgress]) -> str:
    """What must happen next, as a sentence."""
    if batch.status == BatchStatus.COMPLETED:
        return "Kraken has completed the batch. Nothing is owed either way."
    if batch.withdrawn_at:
        return "Kraken has withdrawn the batch. Nothing more can be paid on it."
    if not batch.confirmed:
        return "Waiting for Kraken to confirm the batch."
    waiting: dict[str, list[str]] = {}
    for progress in its_legs:
        if progress.leg.status not in _FINISHED:
            waiting.setdefault(_next_step(progress), []).append(progress.leg.asset)
    sentences = [sentence.format(", ".join(assets)) for sentence, assets in waiting.items()]
    return " ".join(sentences) or "Every leg is settled. Waiting for Kraken to complete the batch."


def _next_step(progress: LegProgress) -> str:
    if not progress.owed:
        return "Kraken has yet to pay us {}."
    if progress.decision and progress.decision.awaited:
        return "Waiting for approval to pay {}."
    if progress.decision and progress.decision.needs_person:
        return "An approver must say whether {} was paid."
    if progress.decision and progress.decision.instruction.state == State.UNKNOWN:
        return "Reading Kraken to learn whether {} was paid."
    if progress.decision or progress.under_way:
        return "Paying {}."
    return "Waiting for a request to pay {}." if progress.ready else "{} cannot be paid yet."
