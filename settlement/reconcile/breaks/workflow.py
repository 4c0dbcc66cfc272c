"""What people do with breaks.

Each use case acts on all of a selection or on none, and returns how many.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from django.db import transaction
from django.db.models import F, Q, QuerySet, Value
from django.db.models.functions import Coalesce
from django.utils import timezone

from accounts import audit
from accounts.access import Actor
from accounts.errors import BadInput, Conflict, Forbidden
from accounts.locks import Lock, lock
from accounts.models import Account, Role, User
from accounts.second_person import hands, require_second_person
from settlement.jobs.queue import wake
from settlement.mirror.models import RecordConflict
from settlement.reconcile.breaks.ancestry import inherit
from settlement.reconcile.breaks.history import add_notes, announce
from settlement.reconcile.causes.base import PAID_TWICE
from settlement.reconcile.kinds import kinds_where
from settlement.reconcile.models import (
    AWAITS_WRITE_OFF,
    NO_WRITE_OFF,
    NOT_COMPARED,
    Break,
    Kind,
    Reason,
)
from settlement.reconcile.selectors import grouped

MAX_IDS = 1000
MAX_CHARACTERS = 2000
# A reprieve is the one period for which a person may resolve a break whose data still disagrees.
REPRIEVE = timedelta(days=3)
PEOPLES_REASONS = (Reason.TIMING, Reason.CORRECTION_PENDING, Reason.RECORD_ONLY)
# Conflicting records that differ in anything but ids, or a listing's terms, differ in money.
_NOT_MONEY = {"trade_ids", "refid", "name", "decimals", "assets", "versions in files"}
_NEVER_MONEY = kinds_where(lambda traits: traits.never_about_money)
_WRONG_PAYMENTS = kinds_where(lambda traits: traits.may_be_wrong_payment)
_OPEN = Q(status=Break.Status.OPEN)
# Removing a break's evidence counts as a request too, which anyone may replace with a reason of
# their own.
_REQUESTED = Q(write_off_requested_by__isnull=False) & ~Q(write_off_reason=F("not_compared"))


@dataclass(frozen=True, kw_only=True)
class Selection:
    """Breaks by id, or the open ones of a group; to reopen, its decided ones."""

    account: Account
    ids: Sequence[int] = ()
    group: str = ""
    # as the person saw them, one per id or the group's; if given, they must still hold
    digests: Sequence[str] = ()


@transaction.atomic
def assign(*, actor: Actor, selection: Selection, assignee: str) -> int:
    """`assignee` is a username, or empty for nobody."""
    breaks = _take(actor, Role.OPERATOR, selection)
    user = User.objects.filter(username__iexact=_checked(assignee, required=False)).first()
    if assignee and not (user and Actor(user).may(Role.OPERATOR, selection.account)):
        raise BadInput("invalid_assignee", f"{assignee} is not an operator of this account.")
    _log(actor, selection, breaks, "assigned", f"To {user.username if user else 'nobody'}.")
    return breaks.update(assignee=user)


@transaction.atomic
def comment(*, actor: Actor, selection: Selection, text: str) -> int:
    return _log(
        actor,
        selection,
        _take(actor, Role.OPERATOR, selection),
        "commented",
        _checked(text),
    )


@transaction.atomic
def resolve(*, actor: Actor, selection: Selection, reason: str, text: str = "") -> int:
    """Close breaks on one person's word.

    A difference in money is closed only for its reprieve. It reopens unless the data then agrees.
    """
    breaks, now = _take(actor, Role.OPERATOR, selection), timezone.now()
    if reason not in PEOPLES_REASONS:
        raise BadInput("invalid_reason", f"The reason must be one of {', '.join(PEOPLES_REASONS)}.")
    _refuse(breaks.exclude(_OPEN), "wrong_state", "is not open")
    _refuse(
        breaks.filter(NOT_COMPARED),
        "needs_write_off",
        "is no longer compared, which a second person must accept",
    )
    if reason == Reason.RECORD_ONLY:
        _refuse(
            _about_money(selection.account, breaks),
            "needs_write_off",
            "is about money, so it needs a write-off",
        )
    else:
        inherit(selection.account, breaks, now=now)
        wrong_payments = breaks.filter(Q(kind__in=_WRONG_PAYMENTS) | Q(cause_code=PAID_TWICE))
        _refuse(
            wrong_payments,
            "needs_write_off",
            "may be a wrong payment, so it stays open until corrected or written off",
        )
        _refuse(
            breaks.filter(resolved_until__lte=now),
            "needs_write_off",
            "has already waited for a correction",
        )
    _log(
        actor,
        selection,
        breaks,
        "resolved",
        f"{Reason(reason).label}. {_checked(text, required=False)}".strip(),
    )
    announce(selection.account, breaks, "resolved")
    until = (
        None if reason == Reason.RECORD_ONLY else Coalesce("resolved_until", Value(now + REPRIEVE))
    )
    return breaks.update(
        **NO_WRITE_OFF,
        status=Break.Status.RESOLVED,
        reason=reason,
        resolved_until=until,
        closed_at=now,
    )


@transaction.atomic
def reopen(*, actor: Actor, selection: Selection, text: str = "") -> int:
    breaks = _take(actor, Role.OPERATOR, selection, of_group=~_OPEN & Q(present=True))
    _refuse(breaks.filter(_OPEN), "wrong_state", "is already open")
    _refuse(
        breaks.filter(reason=Reason.REPLACED),
        "replaced",
        "cannot be reopened, since another break has its place",
    )
    _refuse(
        breaks.filter(present=False),
        "data_agrees",
        "cannot be reopened, since its data agrees",
    )
    _log(actor, selection, breaks, "reopened", _checked(text, required=False))
    announce(selection.account, breaks, "reopened")
    wake(selection.account, "reconcile.run")
    return breaks.update(
        **NO_WRITE_OFF,
        status=Break.Status.OPEN,
        reason="",
        closed_at=None,
        stale=True,
    )


@transaction.atomic
def request_write_off(*, actor: Actor, selection: Selection, text: str) -> int:
    breaks = _take(actor, Role.OPERATOR, selection)
    requester, text = _person(actor), _checked(text)
    _refuse(breaks.exclude(_OPEN), "wrong_state", "is not open")
    if selection.group:  # breaks may have joined since an earlier request
        breaks = breaks.exclude(_REQUESTED) if breaks.exclude(_REQUESTED).exists() else breaks
    _refuse(
        breaks.filter(_REQUESTED),
        "already_requested",
        "already awaits a decision on its write-off",
    )
    _log(actor, selection, breaks, "write_off_requested", text)
    announce(selection.account, breaks, "write_off_requested")
    return breaks.update(
        write_off_requested_by=requester,
        write_off_hands=hands(actor),
        write_off_reason=text,
    )


@transaction.atomic
def approve_write_off(*, actor: Actor, selection: Selection, text: str = "") -> int:
    breaks = _to_decide(actor, selection)
    _require_independence(actor, selection.account, breaks)
    _log(actor, selection, breaks, "written_off", _checked(text, required=False))
    announce(selection.account, breaks, "written_off")
    return breaks.update(
        status=Break.Status.WRITTEN_OFF,
        write_off_approved_by=actor.user,
        closed_at=timezone.now(),
    )


@transaction.atomic
def decline_write_off(*, actor: Actor, selection: Selection, text: str = "") -> int:
    breaks = _to_decide(actor, selection)
    _log(actor, selection, breaks, "write_off_declined", _checked(text, required=False))
    return breaks.update(**NO_WRITE_OFF)


def _take(actor: Actor, role: str, selection: Selection, of_group: Q = _OPEN) -> QuerySet[Break]:
    """The selected breaks, locked against the checks and other people for this transaction."""
    actor.require(role, selection.account)
    if bool(selection.ids) == bool(selection.group) or len(selection.ids) > MAX_IDS:
        raise BadInput("invalid_selection", f"Give either a group, or up to {MAX_IDS:,} ids.")
    lock(selection.account, Lock.BREAKS)
    breaks = selection.account.breaks.exclude(status=Break.Status.WAITING)
    if selection.group:
        breaks = breaks.filter(of_group, group=selection.group)
        digests = [group.group_digest for group in grouped(breaks)]
        if not digests:
            raise Conflict("empty_group", "The group has no breaks that this applies to.")
    else:
        breaks = breaks.filter(pk__in=selection.ids)
        held = dict(breaks.values_list("pk", "digest"))
        if unknown := [pk for pk in selection.ids if pk not in held]:
            raise BadInput("unknown_break", f"This account has no break {unknown[0]}.", ids=unknown)
        digests = [held[pk] for pk in selection.ids]
    if selection.digests and list(selection.digests) != digests:
        raise Conflict("figures_moved", "The figures have changed since you saw them. Look again.")
    return breaks


def _to_decide(actor: Actor, selection: Selection) -> QuerySet[Break]:
    breaks = _take(actor, Role.APPROVER, selection)
    if breaks.filter(write_off_requested_by=_person(actor)).exists():
        raise Forbidden("own_request", "Someone other than the requester must decide.")
    _refuse(
        breaks.exclude(AWAITS_WRITE_OFF),
        "not_requested",
        "has no write-off that awaits a decision",
    )
    return breaks


def _require_independence(actor: Actor, account: Account, breaks: QuerySet[Break]) -> None:
    """The approver must be a second person to each requester and each remover of evidence."""
    acts = breaks.values_list(
        "write_off_requested_by",
        "write_off_hands",
        "removal_hands",
    ).distinct()
    for requester_id, requested_with, removed_with in acts:
        requester = Actor(User.objects.get(pk=requester_id))
        removers = [hands(Actor(user)) for user in User.objects.filter(pk__in=removed_with)]
        require_second_person(actor, requested_with, hands(requester), removed_with, *removers)
        if not requester.may(Role.OPERATOR, account):
            lapsed = (
                f"was put up for a write-off by {requester.name}, who is no longer an operator."
                " Decline it first"
            )
            _refuse(
                breaks.filter(write_off_requested_by=requester_id),
                "requester_lost_role",
                lapsed,
            )


def _about_money(account: Account, breaks: QuerySet[Break]) -> QuerySet[Break]:
    """The breaks that may be a difference in money, and not merely in a record.

    Every conflict of a record counts, since a later, harmless conflict must not hide the first.
    """
    conflicts = breaks.filter(kind=Kind.RECORD_CONFLICT)
    versions = RecordConflict.objects.filter(
        account=account,
        record_id__in=conflicts.values("subject"),
    )
    in_money = {
        record_id
        for record_id, kept, offered in versions.values_list(
            "record_id",
            "kept",
            "offered",
        ).iterator()
        if any(
            kept.get(name) != offered.get(name)
            for name in (kept.keys() | offered.keys()) - _NOT_MONEY
        )
    }
    shown = conflicts.values_list("subject", "figures__rows")
    in_money |= {
        subject for subject, rows in shown if any(label not in _NOT_MONEY for label, *_ in rows)
    }
    harmless_conflict = Q(kind=Kind.RECORD_CONFLICT, difference=None) & ~Q(subject__in=in_money)
    about_records = Q(kind__in=_NEVER_MONEY) | harmless_conflict
    return breaks.exclude(about_records)


def _person(actor: Actor) -> User:
    if actor.user is None:
        raise Forbidden("needs_person", "A write-off takes two named people.")
    return actor.user


def _refuse(unfit: QuerySet[Break], code: str, predicate: str) -> None:
    if ids := list(unfit.order_by("id").values_list("id", flat=True)[:20]):
        raise Conflict(code, f"Break {ids[0]} {predicate}. Nothing was changed.", ids=ids)


def _checked(text: str, *, required: bool = True) -> str:
    if required and not text.strip():
        raise BadInput("invalid_text", "This needs a text.")
    if len(text) > MAX_CHARACTERS or "\0" in text:
        raise BadInput(
            "invalid_text",
            f"A text has at most {MAX_CHARACTERS:,} characters, and no NUL.",
        )
    return text.strip()


def _log(
    actor: Actor,
    selection: Selection,
    breaks: QuerySet[Break],
    action: str,
    text: str,
) -> int:
    """A note on every break, and one audit entry for the act."""
    count = add_notes(breaks, action, text, at=timezone.now(), actor=actor.name)
    sample: dict[Any, str] = dict(breaks.order_by("id").values_list("id", "digest")[:MAX_IDS])
    if selection.group:
        subject = f"group:{selection.group}"
    else:
        subject = f"break:{min(sample)}" if count == 1 else "breaks"
    after = {"count": count, "text": text, "digests": sample}
    audit.record(
        f"break.{action}",
        actor=actor,
        account=selection.account,
        subject=subject,
        after=after,
    )
    return count
