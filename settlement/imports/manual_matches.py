"""Matching and unmatching book rows by hand. A decision holds through corrections of its row."""

from collections.abc import Iterator
from contextlib import contextmanager

from django.db import transaction
from django.db.models import QuerySet
from django.utils import timezone

from accounts import audit
from accounts.access import Actor
from accounts.errors import BadInput, Conflict
from accounts.locks import Lock, lock
from accounts.models import Account, Role
from accounts.second_person import hands
from settlement.imports.models import BookChange, BookRow, ManualMatch
from settlement.imports.worker import check_waiting_books
from settlement.mirror.changes import record_changes
from settlement.mirror.models import Change

_DEEDS = {
    "book.matched": "The row was matched by hand",
    "book.unmatched": "The row was unmatched",
    "book.match_undone": "A decision on the row's match was undone",
}


def match_by_hand(
    *,
    actor: Actor,
    row: BookRow,
    reason: str,
    trade_id: str = "",
    order_id: str = "",
) -> ManualMatch:
    """Match a row with a trade or an order. Their figures are still compared."""
    with _deciding(actor, row.account, reason):
        if bool(trade_id) == bool(order_id):
            raise BadInput("invalid_match", "Give either a trade id or an order id.")
        named = {"trade_id": trade_id} if trade_id else {"order_id": order_id}
        if not row.account.trades.in_force().filter(**named).exists():
            raise BadInput(
                "unknown_trade",
                f"We hold no trade that counts under {trade_id or order_id}.",
            )
        if trade_id and (rival := _claims(row.account, trade_id).exclude(key=row.key).first()):
            raise Conflict(
                "trade_taken",
                f"{rival} already claims trade {trade_id}. Unmatch it first.",
                row=rival.pk,
            )
        return _decide("book.matched", actor, row, reason, **named)


def unmatch(*, actor: Actor, row: BookRow, reason: str) -> ManualMatch:
    """Make a row match nothing, whatever its ids and attributes."""
    with _deciding(actor, row.account, reason):
        return _decide("book.unmatched", actor, row, reason)


def undo_match(*, actor: Actor, match: ManualMatch, reason: str) -> ManualMatch:
    """Hand the row back to automatic matching."""
    with _deciding(actor, match.account, reason):
        if not _in_force(match.account).filter(pk=match.pk).update(ended_at=timezone.now()):
            raise Conflict("match_ended", "That decision has already been undone or replaced.")
        _record("book.match_undone", actor, match, reason)
        return ManualMatch.objects.get(pk=match.pk)


@contextmanager
def _deciding(actor: Actor, account: Account, reason: str) -> Iterator[None]:
    actor.require(Role.OPERATOR, account)
    if not reason.strip():
        raise BadInput("reason_required", "Give a reason.")
    check_waiting_books(account, unless_sent_by=actor.name)
    with transaction.atomic():
        lock(account, Lock.BOOKS)
        yield


def _in_force(account: Account) -> QuerySet[ManualMatch]:
    return account.manual_matches.filter(ended_at=None)


def _claims(account: Account, trade_id: str) -> QuerySet[BookRow]:
    """The current rows that claim a trade, by hand or by their own trade id."""
    rows = account.book_rows.filter(current=True)
    decided = _in_force(account).values_list("row_key", flat=True)
    by_hand = rows.filter(key__in=list(decided.filter(trade_id=trade_id)))
    return by_hand | rows.filter(trade_id=trade_id).exclude(key__in=decided)


def _decide(action: str, actor: Actor, row: BookRow, reason: str, **named: str) -> ManualMatch:
    if not BookRow.objects.filter(pk=row.pk, current=True).exists():
        raise Conflict("row_not_current", f"{row} has since been corrected or withdrawn.")
    now = timezone.now()
    _in_force(row.account).filter(row_key=row.key).update(ended_at=now)
    match = ManualMatch.objects.create(
        account=row.account,
        row_key=row.key,
        reason=reason.strip(),
        made_by=actor.name,
        made_at=now,
        **named,
    )
    _record(action, actor, match, reason)
    return match


def _record(action: str, actor: Actor, match: ManualMatch, reason: str) -> None:
    after = {"trade_id": match.trade_id, "order_id": match.order_id, "reason": reason.strip()}
    audit.record(
        action,
        actor=actor,
        subject=f"book:{match.row_key}",
        account=match.account,
        after=after,
    )
    BookChange.objects.create(
        account=match.account,
        action=BookChange.Action.BY_HAND,
        actor=actor.name,
        hands=hands(actor),
        text=(
            f"{_DEEDS[action]} by {actor.name or 'the service'}. The reason given: {reason.strip()}"
        ),
        row_key=match.row_key,
    )
    record_changes(match.account, Change.Topic.BOOK, [match.row_key])
