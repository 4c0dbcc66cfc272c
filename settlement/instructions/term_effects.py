"""What a proposed change of an account's terms would do to its open legs and breaks."""

from collections.abc import Iterator

from django.db.models import Q

from accounts.models import Account
from accounts.terms import Terms
from settlement.batches.models import Leg
from settlement.batches.proof import sum_trades, work_out
from settlement.batches.statuses import LegStatus
from settlement.db import plain
from settlement.mirror.reference import Precision
from settlement.reconcile.models import Break, Kind

MAX_NAMED = 10
_LEGS = Q(kind=Kind.LEG_MISMATCH)
_BOOKS = Q(found_by="books")
# The breaks that each term bears on. A term that is not here may bear on any.
_BREAKS = {
    "fees_netted": _LEGS,
    "leg_decimals": _LEGS,
    "leg_tolerance_units": _LEGS,
    "quote_sized_side": _LEGS | _BOOKS,
    "transfer_id_is_refid": Q(found_by="transfers"),
    "trade_tolerance_units": Q(found_by="spot"),
    "book_window_seconds": _BOOKS,
}


def effects(account: Account, terms: Terms, precision: Precision) -> list[str]:
    """Sentences for the second admin. They describe the account as it is at the proposal."""
    changed = [
        name
        for name in terms.__struct_fields__
        if getattr(terms, name) != getattr(account.terms, name)
    ]
    if not changed:
        return []
    return [*_legs_proven(account, terms, precision), *_breaks_touched(account, changed)]


def _legs_proven(account: Account, terms: Terms, precision: Precision) -> Iterator[str]:
    unpaid = Leg.objects.filter(batch__account=account, direction="outgoing").exclude(
        status__in=[LegStatus.SETTLED, LegStatus.REMOVED],
    )
    for batch in account.batches.filter(pk__in=unpaid.values("batch")).order_by("created_at"):
        netted = sum_trades(batch)
        before = {
            leg.pk: leg.proof for leg in work_out(batch, account.terms, precision, netted).legs
        }
        for leg in work_out(batch, terms, precision, netted).legs:
            owed = leg.direction == "outgoing" and leg.status != LegStatus.SETTLED
            if owed and leg.proof == Leg.Proof.PROVEN and before.get(leg.pk) != Leg.Proof.PROVEN:
                yield (
                    f"The leg of {plain(leg.amount)} {leg.asset} in batch {batch} would be"
                    " proven, and so payable."
                )


def _breaks_touched(account: Account, changed: list[str]) -> Iterator[str]:
    touched = Q(pk=None)
    for name in changed:
        touched |= _BREAKS.get(name, Q(present=True))
    breaks = account.breaks.filter(touched, status=Break.Status.OPEN)
    if count := breaks.count():
        named = ", ".join(map(_named, breaks.order_by("id")[:MAX_NAMED]))
        more = f", and {count - MAX_NAMED:,} more" if count > MAX_NAMED else ""
        yield f"These open breaks would be checked again, and may close: {named}{more}."


def _named(one: Break) -> str:
    size = "" if one.difference is None else f", {plain(one.difference)} {one.asset}"
    return f"#{one.pk} ({one.get_kind_display().lower()}{size})"
