"""Why a leg cannot be paid yet."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property

from django.db.models import Q

from accounts.errors import Conflict
from accounts.models import Account
from settlement.batches.models import Leg
from settlement.db import plain
from settlement.funding.funds import Funds, funds_of
from settlement.instructions.models import Instruction, State

_APPROVED = (State.QUEUED, State.SENDING, State.UNKNOWN)


@dataclass(frozen=True)
class Blocker:
    code: str
    message: str
    liftable: bool = False  # by a request's override_reason


def refuse_if(blockers: Iterable[Blocker], advice: str = "") -> None:
    if found := list(blockers):
        message = " ".join(blocker.message for blocker in found)
        raise Conflict("blocked", f"{message} {advice}".strip(), blockers=[blocker.code for blocker in found])


def account_blockers(account: Account) -> Iterator[Blocker]:
    """What stops any write to Kraken."""
    if account.mode != Account.Mode.LIVE:
        yield Blocker("account_observing", "The account is in observe mode, so nothing is sent to Kraken.")
    if account.halted_reason:
        yield Blocker("account_halted", f"Writes are halted: {account.halted_reason}")
    if account.paused_reason:
        yield Blocker("account_paused", f"The account is paused. {account.paused_reason}")


class Readiness:
    """Judges any number of an account's legs with a fixed number of queries."""

    def __init__(self, account: Account) -> None:
        self.account = account

    def blockers(self, leg: Leg) -> list[Blocker]:
        """Empty when the leg lacks only its approval."""
        if leg.direction != "outgoing":
            return [Blocker("not_outgoing", "Kraken pays this leg to us.")]
        if leg.status == "settled":
            return [Blocker("leg_settled", "The leg is already settled.")]
        found = list(account_blockers(self.account))
        if not leg.batch.confirmed:
            found.append(Blocker("batch_unconfirmed", "Kraken has not confirmed the batch."))
        paying = any(p.leg_id == leg.pk and p.transfer_status == Instruction.Transfer.PENDING for p in self._payments)
        if paying or leg.status == "in_progress":
            return [*found, Blocker("transfer_in_progress", "A transfer for this leg is under way.")]
        if not leg.can_settle or leg.status not in ("unsettled", "partially_settled"):
            found.append(Blocker("cannot_settle", f"Kraken does not offer this leg for settlement ({leg.status})."))
        return [*found, *_proof_blockers(leg), *self._funds_blockers(leg)]

    def free_funds(self, leg: Leg) -> Decimal | None:
        """Kraken's available balance, less other legs approved and not yet debited. None if it is not known."""
        if self.funds.read_at is None:
            return None
        return self.funds.free(leg.asset, [self.reserved(leg.asset, but=leg)])

    def reserved(self, asset: str, but: Leg | None = None) -> Decimal:
        others = (p for p in self._undebited if p.figures["asset"] == asset and p.leg != but)
        return sum((Decimal(payment.figures["outstanding"]) for payment in others), Decimal(0))

    @cached_property
    def funds(self) -> Funds:
        return funds_of(self.account)

    @cached_property
    def _payments(self) -> list[Instruction]:
        """Those that are approved and unfinished, or whose leg has moved since the balances were read."""
        live = Q(state__in=_APPROVED) | Q(transfer_status=Instruction.Transfer.PENDING)
        if self.funds.read_at:
            moved = [Instruction.Transfer.COMPLETED, Instruction.Transfer.SHORT]
            live |= Q(transfer_status__in=moved, leg__changed_number__gt=self.funds.read_number)
        return list(self.account.instructions.filter(live, kind=Instruction.Kind.SETTLE_LEG).select_related("leg"))

    @cached_property
    def _undebited(self) -> list[Instruction]:
        sent = [payment.sent_at for payment in self._payments if payment.sent_at]
        if not (sent and self.funds.read_at):
            return self._payments
        entries = self.account.ledger_entries.filter(type="transfer", time__range=(min(sent), self.funds.read_at))
        debits = list(entries.values_list("asset", "amount", "time"))
        undebited = []
        for payment in self._payments:
            owed = (payment.figures["asset"], -Decimal(payment.figures["outstanding"]))
            own = [debit for debit in debits if debit[:2] == owed and payment.sent_at and debit[2] >= payment.sent_at]
            if own:
                debits.remove(own[0])
            else:
                undebited.append(payment)
        return undebited

    def _funds_blockers(self, leg: Leg) -> Iterator[Blocker]:
        free = self.free_funds(leg)
        if free is None:
            yield Blocker("funds_unknown", "We have no balances from Kraken.", liftable=True)
        elif free < leg.outstanding:
            message = f"The account is {plain(leg.outstanding - free)} {leg.asset} short: {plain(free)} is free."
            yield Blocker("insufficient_funds", message, liftable=True)


def _proof_blockers(leg: Leg) -> Iterator[Blocker]:
    if leg.proof == Leg.Proof.UNPROVEN:
        yield Blocker("unproven", leg.doubt or "The leg has not been checked against its trades yet.", liftable=True)
    elif leg.proof == Leg.Proof.MISMATCH and leg.our_net is not None:
        message = f"Kraken's leg is {plain(leg.signed_amount)} {leg.asset}, but its trades net to {plain(leg.our_net)}."
        yield Blocker("proof_mismatch", message, liftable=True)
