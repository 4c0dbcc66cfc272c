"""The one verdict on a leg.

The policy, the API, the pages and the last look before sending all ask `Readiness`.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cache, cached_property

from django.db.models import Q

from accounts.errors import Conflict
from accounts.models import Account
from kraken_gateway.names import funds_asset
from settlement.batches.models import Leg
from settlement.batches.statuses import LegStatus
from settlement.db import plain
from settlement.funding.funds import Funds, funds_of
from settlement.instructions.batch_warnings import batch_warnings
from settlement.instructions.doubts import Doubt, in_words
from settlement.instructions.earlier_payments import EarlierPayments
from settlement.instructions.models import Instruction, State
from settlement.mirror.models import LedgerEntry
from settlement.reconcile.rules.ledger_sums import moved_by, whole_movements

_IN_DOUBT = (State.SENDING, State.UNKNOWN)
_APPROVED = (State.QUEUED, *_IN_DOUBT)


@dataclass(frozen=True)
class Verdict:
    blockers: list[Doubt]  # empty when a payment lacks only its approval
    warnings: list[Doubt] = field(default_factory=list)


def refuse_if(blockers: Iterable[Doubt], advice: str = "") -> None:
    if found := list(blockers):
        raise Conflict(
            "blocked",
            f"{in_words(found)} {advice}".strip(),
            blockers=[blocker.code for blocker in found],
        )


def account_blockers(account: Account) -> Iterator[Doubt]:
    """What stops any write to Kraken."""
    if account.mode != Account.Mode.LIVE:
        yield Doubt(
            "account_observing",
            "The account is in observe mode, so nothing is sent to Kraken.",
        )
    if account.halted_reason:
        yield Doubt("account_halted", f"Writes are halted: {account.halted_reason}")
    if account.paused_reason:
        yield Doubt("account_paused", f"The account is paused. {account.paused_reason}")


class Readiness:
    """Judges an account's legs. Only a batch with a leg to pay costs queries of its own."""

    def __init__(self, account: Account, unmirrored: Sequence[LedgerEntry] = ()) -> None:
        """`unmirrored` holds ledger entries that were just read from Kraken."""
        self.account = account
        self._earlier_payments = cache(lambda batch: EarlierPayments(batch, self.funds, unmirrored))
        self._batch_warnings = cache(batch_warnings)

    def verdict(self, leg: Leg) -> Verdict:
        if leg.direction != "outgoing":
            return Verdict([Doubt("not_outgoing", "Kraken pays this leg to us.")])
        if leg.status == LegStatus.SETTLED:
            return Verdict([Doubt("leg_settled", "The leg is already settled.")])
        blockers = list(account_blockers(self.account))
        if not leg.batch.confirmed:
            blockers.append(Doubt("batch_unconfirmed", "Kraken has not confirmed the batch."))
        payments = [payment for payment in self._payments if payment.leg_id == leg.pk]
        sent = any(
            one.transfer_status == Instruction.Transfer.PENDING or one.state in _IN_DOUBT
            for one in payments
        )
        if sent or leg.status == LegStatus.IN_PROGRESS:
            under_way = Doubt("transfer_in_progress", "A transfer for this leg is under way.")
            return Verdict([*blockers, under_way])
        owed = leg.status in (LegStatus.UNSETTLED, LegStatus.PARTIALLY_SETTLED)
        if not leg.can_settle or not owed:
            blockers.append(
                Doubt(
                    "cannot_settle",
                    f"Kraken does not offer this leg for settlement ({leg.status}).",
                ),
            )
        blockers += [*_proof_blockers(leg), *self._funds_blockers(leg)]
        possibly_paid, warnings = self._earlier_payments(leg.batch).doubts(leg)
        return Verdict([*blockers, *possibly_paid], [*self._batch_warnings(leg.batch), *warnings])

    def blockers(self, leg: Leg) -> list[Doubt]:
        return self.verdict(leg).blockers

    def free_funds(self, leg: Leg) -> Decimal | None:
        """Kraken's available balance, less other legs approved and not yet debited.

        None if it is not known.
        """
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
        """The payments whose money may not have left the stored balances yet.

        They are approved and unfinished, or their leg has moved since the balances were read.
        """
        live = Q(state__in=_APPROVED) | Q(transfer_status=Instruction.Transfer.PENDING)
        if self.funds.read_at:
            moved = [Instruction.Transfer.COMPLETED, Instruction.Transfer.SHORT]
            live |= Q(transfer_status__in=moved, leg__changed_number__gt=self.funds.read_number)
        payments = self.account.instructions.filter(live, kind=Instruction.Kind.SETTLE_LEG)
        return list(payments.select_related("leg"))

    @cached_property
    def _undebited(self) -> list[Instruction]:
        sent = [payment.sent_at for payment in self._payments if payment.sent_at]
        if not (sent and self.funds.read_at):
            return self._payments
        entries = self.account.ledger_entries.filter(
            type="transfer",
            from_file=False,
            time__range=(min(sent), self.funds.read_at),
        )
        debits = [
            (funds_asset(parts[0].asset), moved_by(parts), parts[0].time)
            for parts in whole_movements(entries)
        ]
        undebited = []
        for payment in self._payments:
            owed = (payment.figures["asset"], -Decimal(payment.figures["outstanding"]))
            own = [
                debit
                for debit in debits
                if debit[:2] == owed and payment.sent_at and debit[2] >= payment.sent_at
            ]
            if own:
                debits.remove(own[0])
            else:
                undebited.append(payment)
        return undebited

    def _funds_blockers(self, leg: Leg) -> Iterator[Doubt]:
        free = self.free_funds(leg)
        if free is None:
            yield Doubt("funds_unknown", "We have no balances from Kraken.", liftable=True)
        elif free < leg.outstanding:
            message = (
                f"The account is {plain(leg.outstanding - free)} {leg.asset} short:"
                f" {plain(free)} is free."
            )
            # A payment that has been sent may be out of the balance already, and so be counted
            # twice for a moment.
            sent = [
                one for one in self._undebited if one.sent_at and one.figures["asset"] == leg.asset
            ]
            maybe_counted_twice = sum(Decimal(one.figures["outstanding"]) for one in sent)
            passing = free + maybe_counted_twice >= leg.outstanding
            yield Doubt(
                "insufficient_funds",
                message,
                liftable=True,
                size=leg.outstanding - free,
                passing=passing,
            )


def _proof_blockers(leg: Leg) -> Iterator[Doubt]:
    net = "" if leg.our_net is None else plain(leg.our_net.normalize())
    if leg.proof == Leg.Proof.UNPROVEN:
        reason = leg.doubt or "The leg has not been checked against its trades yet."
        # Without its counts, so that the blocker stays the same as missing trades arrive one by
        # one.
        yield Doubt("unproven", reason, liftable=True, marks=(re.sub(r"[0-9,]", "", reason), net))
    elif leg.proof == Leg.Proof.MISMATCH and leg.our_net is not None:
        message = (
            f"Kraken's leg is {plain(leg.signed_amount)} {leg.asset},"
            f" but its trades net to {plain(leg.our_net)}."
        )
        yield Doubt("proof_mismatch", message, liftable=True, marks=(net,))
