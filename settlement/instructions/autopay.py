"""Paying the legs that the policy allows, and saying which ones wait for people."""

from contextlib import suppress
from datetime import datetime, timedelta

from django.db import transaction
from django.db.models import Q
from django.utils import timezone

from accounts.access import SERVICE
from accounts.errors import Conflict
from accounts.locks import Lock, lock
from accounts.models import Account
from settlement.batches.models import Leg
from settlement.batches.statuses import LegStatus
from settlement.db import plain
from settlement.events.outbox import emit
from settlement.instructions.blockers import Readiness
from settlement.instructions.doubts import Doubt, in_words
from settlement.instructions.earlier_payments import POSSIBLY_PAID
from settlement.instructions.limits import why_not_automatic
from settlement.instructions.models import UNFINISHED, Controls
from settlement.instructions.requests import draft_payment, submit
from settlement.mirror.models import Change

WATCH_EVERY = timedelta(seconds=5)


def pay_within_policy(account: Account) -> datetime | None:
    if account.mode != Account.Mode.LIVE:
        return None
    owed = Leg.objects.filter(batch__account=account, batch__needs_read=True, direction="outgoing")
    owed = owed.filter(status__in=[LegStatus.UNSETTLED, LegStatus.PARTIALLY_SETTLED])
    owed = owed.exclude(instructions__state__in=UNFINISHED)
    legs = list(owed.select_related("batch__account").prefetch_related("transfers"))
    readiness = Readiness(account)
    for leg in legs:
        verdict = readiness.verdict(leg)
        blockers = {blocker.code: blocker for blocker in verdict.blockers}
        may_not_be_owed = blockers.keys() & {"proof_mismatch", POSSIBLY_PAID}
        if "insufficient_funds" in blockers and not may_not_be_owed:
            _announce(leg, "leg.shortfall", blockers["insufficient_funds"].message)
        elif not blockers and _checked(leg):
            with suppress(Conflict):  # it has just become blocked, and will be looked at again
                _pay_or_announce(account, leg, verdict.warnings)
    return timezone.now() + WATCH_EVERY if legs else None


def _checked(leg: Leg) -> bool:
    """Whether the checks have seen the batch and its trades.

    Until they have, a batch that has no breaks may only be a batch that nobody has checked.
    """
    its_trades = Q(topic=Change.Topic.TRADE) & (
        Q(key="") | Q(key__in=leg.batch.named_trades.values("trade_id"))
    )
    unseen = (
        Q(topic__in=[Change.Topic.NAMING, Change.Topic.CONFLICT, Change.Topic.BOOK]) | its_trades
    )
    return not Change.objects.filter(unseen, account=leg.batch.account_id).exists()


@transaction.atomic
def _pay_or_announce(account: Account, leg: Leg, warnings: list[Doubt]) -> None:
    lock(account, Lock.INSTRUCTIONS)
    account.refresh_from_db()
    reason = (
        f"A person should look first. {in_words(warnings)}"
        if warnings
        else why_not_automatic(leg, account.policy)
    )
    if reason:
        _announce(
            leg,
            "leg.waiting",
            f"It is ready, and waits for a request and its approval. {reason}",
        )
        return
    draft = draft_payment(account, leg)
    draft.approvals_needed, draft.authority = 0, account.controls.get(state=Controls.State.IN_FORCE)
    draft.expires_at = timezone.now() + timedelta(minutes=account.policy.approval_minutes)
    submit(SERVICE, draft)


def _announce(leg: Leg, type: str, why: str) -> None:
    """Once per leg, and once more after each attempt to pay it."""
    batch, owed = leg.batch, plain(leg.outstanding)
    once = f"{leg.pk}:{leg.instructions.count()}"
    summary = f"Batch {batch} owes {owed} {leg.asset}. {why}"
    emit(
        batch.account,
        type,
        summary,
        subject=f"batch:{batch}",
        once=once,
        batch=batch.kraken_id,
        asset=leg.asset,
        outstanding=owed,
    )
