"""Our own transfers, stored as movements.

Reconciliation can then explain their ledger entries, and notice an entry that never comes.

Kraken gives some transfers no id, and a lost reply takes the id with it. Such a movement stands
under the instruction's name until an entry fits it; then it is emptied, and one under the entry's
refid takes its place.
"""

from datetime import timedelta
from decimal import Decimal
from typing import Any

from django.db import transaction
from django.db.models import Exists, ExpressionWrapper, F, OuterRef, Q, QuerySet, Subquery, Value
from django.db.models.functions import Coalesce
from django.utils import timezone

from accounts.models import Account
from kraken_gateway.errors import KeyRejected, PermissionDenied, Refused
from kraken_gateway.fields import ZERO
from kraken_gateway.names import funds_names
from kraken_gateway.records import MAIN_WALLET
from settlement.batches.models import Transfer
from settlement.db import AmountField, plain
from settlement.events.outbox import emit
from settlement.funding.models import AwaitedEntry
from settlement.jobs.queue import CLOCK_SLACK, wake
from settlement.mirror.connection import Kraken
from settlement.mirror.models import LedgerEntry, Movement, Source
from settlement.mirror.movements import store_movements

BOOKED_WITHIN = timedelta(hours=1)  # of its due time; a later entry is some other transfer's
# past its due time, before a pending transfer's entry can be missed
PENDING_SLACK = timedelta(minutes=10)
EARN = "earn_deallocate"
_BOOKED_AS = {
    "account_transfer": Q(type="transfer", subtype__in=["", "useraccounttransfer"]),
    "wallet_transfer": Q(type="transfer", subtype="spottofutures"),
    "futures_transfer": Q(type="transfer", subtype="spotfromfutures"),
    EARN: Q(
        type__in=["transfer", "earn"],
        subtype__in=["deallocation", "spotfromstaking", "stakingtospot"],
    ),
}


def loose_entries(awaited: AwaitedEntry) -> QuerySet[Any]:
    """The ledger entries that could be this transfer's, oldest first.

    They have the transfer's kind, direction and time, and nothing else claims them by id.

    A debit may be split between USD and USD.F, say. Only its first entry is given, and `moved` is
    the sum of both.
    """
    account = awaited.account
    # Unbonding may take any time.
    until = timezone.now() + CLOCK_SLACK if awaited.kind == EARN else awaited.due_at + BOOKED_WITHIN
    direction = Q(amount__gt=0) if awaited.amount > 0 else Q(amount__lt=0)
    alike = _witnesses(account).filter(
        _BOOKED_AS[awaited.kind],
        direction,
        asset__in=funds_names(awaited.asset),
        wallet=MAIN_WALLET,
    )
    other_part = (
        alike.filter(refid=OuterRef("refid")).exclude(refid="").exclude(asset=OuterRef("asset"))
    )
    other_amount = Coalesce(Subquery(other_part.values("amount")[:1]), Value(ZERO, AmountField()))
    of_legs = Transfer.objects.counted().filter(leg__batch__account=account)
    return (
        alike.annotate(moved=ExpressionWrapper(F("amount") + other_amount, AmountField()))
        .exclude(Exists(other_part.filter(pk__lt=OuterRef("pk"))))
        .filter(time__range=(awaited.sent_at - CLOCK_SLACK, until))
        .exclude(refid__in=account.movements.values("refid"))
        .exclude(refid__in=of_legs.values("external_id"))
        .order_by("time", "id")
    )


def _witnesses(account: Account) -> QuerySet[LedgerEntry]:
    """The entries that can show that a transfer was made.

    A file's count only if Kraken never served the ledger.
    """
    refused = account.feeds.filter(source=Source.LEDGER, wallet="").exclude(refusal="")
    return account.ledger_entries.counted().filter(Q(from_file=False) | Exists(refused))


def await_entry(awaited: AwaitedEntry) -> None:
    """Call in the transaction that records the transfer's success."""
    awaited.save()
    status = "pending" if awaited.due_at > awaited.sent_at else "done"
    store_movements(awaited.account, [_movement(awaited, status=status)])
    match_entries(awaited.account)
    wake(awaited.account, "mirror.ledger", "mirror.balances")


@transaction.atomic
def match_entries(account: Account) -> None:
    """Match each awaited entry with a ledger entry.

    Each takes at most one ledger entry, so a transfer made twice leaves an entry unexplained.
    """
    # Rows are locked, not the account: the caller may hold the lock of another account's
    # instructions.
    for awaited in account.awaited_entries.select_for_update().order_by("due_at", "id"):
        if _witnesses(account).filter(refid=awaited.refid).exists():
            _close(awaited, _movement(awaited))
        elif entry := loose_entries(awaited).filter(moved=awaited.amount).first():
            emptied = _movement(awaited, amount=Decimal(0), raw_status=f"booked as {entry.refid}")
            _close(awaited, emptied, _as_booked(awaited, entry))
        elif timezone.now() > awaited.due_at + PENDING_SLACK:
            store_movements(account, [_movement(awaited)])


def follow_deallocations(account: Account) -> None:
    """Earn accepts a request at once, and reports a failure only to whoever asks for its status."""
    for awaited in account.awaited_entries.exclude(strategy_id=""):
        try:
            with Kraken(account) as kraken:
                if kraken.deallocation_pending(awaited.strategy_id).value:
                    continue
        except KeyRejected:
            raise
        except PermissionDenied:
            pass  # the ledger alone will tell
        except Refused as error:
            _fail(awaited, str(error))
        account.awaited_entries.filter(pk=awaited.pk).update(strategy_id="")


@transaction.atomic
def _fail(awaited: AwaitedEntry, reason: str) -> None:
    account, amount = awaited.account, plain(awaited.amount)
    if account.awaited_entries.filter(pk=awaited.pk).delete()[0]:
        store_movements(account, [_movement(awaited, status="failed", raw_status=reason)])
        summary = (
            f"Earn accepted the request to free {amount} {awaited.asset}, and then refused it:"
            f" {reason}"
        )
        emit(
            account,
            "transfer.failed",
            summary,
            subject=awaited.refid,
            asset=awaited.asset,
            amount=amount,
        )


def _as_booked(awaited: AwaitedEntry, entry: LedgerEntry) -> Movement:
    booked = _movement(awaited, refid=entry.refid, time=entry.time, raw_status=awaited.refid)
    if awaited.kind == EARN:
        # Where the ledger shows Earn's side too, the two entries cancel out.
        both_sides = (
            _witnesses(awaited.account).filter(refid=entry.refid, amount=-entry.amount).exists()
        )
        booked.amount, booked.fee = Decimal(0) if both_sides else awaited.amount, entry.fee
    return booked


def _close(awaited: AwaitedEntry, *movements: Movement) -> None:
    store_movements(awaited.account, list(movements))
    awaited.delete()


def _movement(awaited: AwaitedEntry, **changes: Any) -> Movement:
    fields = {
        "refid": awaited.refid,
        "amount": awaited.amount,
        "status": "done",
        "time": awaited.sent_at,
    }
    return Movement(kind=awaited.kind, asset=awaited.asset, fee=Decimal(0), **fields | changes)
