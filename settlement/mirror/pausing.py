"""Pausing an account whose key Kraken rejects. Retrying such a key locks out every key on the firm's address."""

from datetime import timedelta

from django.db import transaction
from django.utils import timezone

from accounts import audit
from accounts.access import SERVICE, Actor
from accounts.errors import Conflict
from accounts.models import Account, Role
from settlement.events.outbox import emit
from settlement.jobs.queue import wake
from settlement.jobs.registry import Postpone, kinds


@transaction.atomic
def pause(account: Account, reason: str) -> None:
    if Account.objects.filter(pk=account.pk, paused_reason="").update(paused_reason=reason):
        subject = f"account:{account.slug}"
        audit.record("account.paused", actor=SERVICE, account=account, subject=subject, after={"reason": reason})
        emit(account, "account.paused", f"{account.name} is paused. {reason}", subject=subject, reason=reason)


@transaction.atomic
def resume(*, actor: Actor, account: Account) -> None:
    actor.require(Role.ADMIN, account)
    if not Account.objects.filter(pk=account.pk).exclude(paused_reason="").update(paused_reason=""):
        raise Conflict("not_paused", f"{account.name} is not paused.")
    audit.record("account.resumed", actor=actor, account=account, subject=f"account:{account.slug}")
    account.paused_reason = ""
    wake(account, *kinds())


def postpone_if_paused(account: Account) -> None:
    if Account.objects.filter(pk=account.pk).exclude(paused_reason="").exists():
        raise Postpone(timezone.now() + timedelta(seconds=60), "The account is paused.")
