"""Signs that a leg which Kraken shows as owed has been paid already, in whole or in part."""

from collections.abc import Iterator, Sequence
from decimal import Decimal

from settlement.batches.models import Batch, Leg
from settlement.batches.statuses import LegStatus
from settlement.db import plain
from settlement.funding.funds import Funds
from settlement.instructions.doubts import Doubt
from settlement.instructions.models import DECIDED, Instruction, State
from settlement.instructions.stray_debits import (
    Debit,
    adding_up_to,
    could_be_payment,
    stray_debits,
    transfers_since,
    unbooked_falls,
    unexplained_fall,
    withdrawn_before,
)
from settlement.mirror.models import LedgerEntry
from settlement.reconcile.models import Break, Kind

POSSIBLY_PAID = "possibly_paid"
MAX_NAMED = 3


class EarlierPayments:
    """Looks for earlier payments of one batch's legs.

    It reads the ledger and the finished payments once. Payments of the withdrawn batches just
    before this batch count too, because this batch may hold their trades.
    """

    def __init__(self, batch: Batch, funds: Funds, unmirrored: Sequence[LedgerEntry] = ()) -> None:
        self._funds = funds
        self._falls = unbooked_falls(batch, funds, unmirrored)
        self._transfers = transfers_since(batch, unmirrored)
        finished = Instruction.objects.filter(
            leg__batch__in=[batch, *withdrawn_before(batch)],
            state__in=[State.SUCCEEDED, State.FAILED],
        )
        self._attempts = list(finished.order_by("id"))

    def doubts(self, leg: Leg) -> tuple[list[Doubt], list[Doubt]]:
        """The leg's `possibly_paid` blocker, if any, and its warnings about earlier payments."""
        debits = stray_debits(leg, self._transfers)
        alike = adding_up_to(
            _not_written_off(leg, debits),
            (leg.outstanding, leg.amount),
            leg.tolerance,
        )
        attempts = [attempt for attempt in self._attempts if attempt.figures["asset"] == leg.asset]
        signs = dict(_signs(leg, alike, attempts))
        message = f"The leg may have been paid already. {' '.join(dict.fromkeys(signs.values()))}"
        blockers = (
            [Doubt(POSSIBLY_PAID, message, liftable=True, marks=tuple(signs))] if signs else []
        )
        others = [debit for debit in debits if debit not in alike]
        return blockers + self._fall_in_balance(leg), list(_warnings(leg, others, attempts))

    def _fall_in_balance(self, leg: Leg) -> list[Doubt]:
        """The blocker passes, because the ledger soon shows what the debit was."""
        fall = self._falls.get(leg.asset, Decimal(0))
        if self._funds.read_at is None or not could_be_payment(fall, leg):
            return []
        debit = unexplained_fall(leg, fall, self._funds.read_at)
        if debit is None or not could_be_payment(debit.amount, leg):
            return []
        is_alike = adding_up_to([debit], (leg.outstanding, leg.amount), leg.tolerance)
        if not is_alike and self._funds.free(leg.asset) < leg.outstanding:
            return []  # Kraken cannot take a payment, and the lack of funds says what happened
        message = (
            "The leg may have been paid already."
            f" The balance has fallen by {plain(debit.amount)} {leg.asset},"
            " and the ledger does not yet show why."
        )
        return [
            Doubt(
                POSSIBLY_PAID,
                message,
                liftable=True,
                marks=(debit.refid,),
                size=debit.amount,
                passing=True,
            ),
        ]


def _signs(leg: Leg, alike: list[Debit], attempts: list[Instruction]) -> Iterator[tuple[str, str]]:
    """Each sign as a mark and a sentence."""
    for debit in alike:
        yield debit.refid, _unexplained(leg, alike)
    for payment in attempts:
        went_through = payment.state == State.SUCCEEDED and payment.transfer_status in (
            "",
            "completed",
        )
        if went_through and Decimal(payment.figures["outstanding"]) == leg.outstanding:
            yield (
                str(payment),
                f"Instruction {payment.pk} paid it, although Kraken still shows the leg as owed.",
            )
    if leg.status == LegStatus.PARTIALLY_SETTLED and not leg.paid_parts:
        yield (
            "part",
            (
                "Kraken shows that part of the leg is paid, but not how much."
                " A payment takes only the rest."
            ),
        )
    elif leg.status == LegStatus.PARTIALLY_SETTLED and not leg.outstanding:
        yield "whole", "The leg's transfers already add up to its amount."


def _warnings(leg: Leg, debits: list[Debit], attempts: list[Instruction]) -> Iterator[Doubt]:
    if debits:
        yield Doubt(
            "unexplained_debit",
            _unexplained(leg, debits),
            marks=tuple(debit.refid for debit in debits),
        )
    if inferred := [part for part in leg.paid_parts if part.inferred]:
        refids = tuple(part.external_id for part in inferred)
        message = (
            "Kraken does not say how much of the leg is paid,"
            f" so we took that from the ledger ({', '.join(refids)})."
            " A payment takes whatever Kraken holds to be left."
        )
        yield Doubt("rest_from_ledger", message, marks=refids)
    failed = [
        one for one in attempts if one.state == State.FAILED or one.transfer_status == "failed"
    ]
    if on_trust := [one for one in failed if one.code == DECIDED]:
        message = (
            f"Reading Kraken did not show what became of instruction {on_trust[-1].pk},"
            " an earlier payment of this leg."
            f" A person decided that no money moved: {on_trust[-1].detail}"
        )
        yield Doubt("earlier_payment_decided", message, marks=tuple(map(str, on_trust)))


def _unexplained(leg: Leg, debits: list[Debit]) -> str:
    named = ", ".join(
        f"{plain(debit.amount)} {leg.asset} ({debit.entry_ids[0]})" for debit in debits[:MAX_NAMED]
    )
    more = f" and {len(debits) - MAX_NAMED} more" if len(debits) > MAX_NAMED else ""
    what = "a debit" if len(debits) == 1 else "debits"
    return (
        f"The ledger shows {what} that nothing explains and that could have been for this batch:"
        f" {named}{more}."
    )


def _not_written_off(leg: Leg, debits: list[Debit]) -> list[Debit]:
    """Two people have accepted a debit that is written off, so such a debit only warns."""
    if not debits:
        return []
    accepted = leg.batch.account.breaks.filter(
        kind=Kind.LEDGER_UNEXPLAINED,
        status=Break.Status.WRITTEN_OFF,
        subject__in=[entry_id for debit in debits for entry_id in debit.entry_ids],
    )
    entry_ids = set(accepted.values_list("subject", flat=True))
    return [debit for debit in debits if not entry_ids.issuperset(debit.entry_ids)]
