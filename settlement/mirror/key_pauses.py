"""Stopping a key that is rejected, or is another account's.

Retrying a bad key locks out every key on the address.

Everything needs the REST key, so stopping that one pauses the account. Any other key stops only its
own feature.
"""

from datetime import timedelta

from django.db import transaction
from django.utils import timezone

from accounts import audit
from accounts.access import SERVICE, Actor
from accounts.errors import Conflict
from accounts.models import Account, Credential, Role
from kraken_gateway.errors import KeyUnusable
from settlement.events.outbox import emit
from settlement.jobs.queue import wake
from settlement.jobs.registry import Postpone, kinds

_STOPPED_WITH: dict[str, str] = {
    Credential.Purpose.TRANSFER: "Transfers are stopped",
    Credential.Purpose.FUTURES: "Futures orders and transfers are stopped",
    Credential.Purpose.PRIME_WS: "Prime trades are not arriving",
}


def rejection(purpose: str, error: object) -> str:
    return f"Kraken rejected the {purpose} key: {error}."


@transaction.atomic
def stop_key(account: Account, credential: Credential, problem: str) -> None:
    """Nothing is stopped if the key has been replaced since its call began."""
    if not credential.if_unchanged().select_for_update(no_key=True).exists():
        return
    is_news = credential.if_unchanged().exclude(problem=problem).update(problem=problem)
    if credential.purpose == Credential.Purpose.REST:
        pause(account, problem)
    elif is_news:
        subject = f"account:{account.slug}"
        facts = {"purpose": credential.purpose, "reason": problem}
        audit.record(
            "account.key_stopped",
            actor=SERVICE,
            account=account,
            subject=subject,
            after=facts,
        )
        summary = f"{_STOPPED_WITH[credential.purpose]} for {account.name}. {problem}"
        emit(
            account,
            "account.key_stopped",
            summary,
            subject=subject,
            purpose=credential.purpose,
            reason=problem,
        )


def refuse_stopped_key(credential: Credential) -> None:
    """Raise if the key has been stopped.

    A rejected stream or Futures key is tried again now and then, since neither can cause a lockout.
    """
    rejected = credential.problem and credential.purpose == Credential.Purpose.TRANSFER
    if rejected or credential.identity == Credential.Identity.FOREIGN:
        raise KeyUnusable(credential.problem)


def note_key_works(credential: Credential) -> None:
    if credential.problem:
        credential.if_unchanged().exclude(identity=Credential.Identity.FOREIGN).update(problem="")
        credential.problem = ""


@transaction.atomic
def pause(account: Account, reason: str) -> None:
    if Account.objects.filter(pk=account.pk, paused_reason="").update(paused_reason=reason):
        subject = f"account:{account.slug}"
        audit.record(
            "account.paused",
            actor=SERVICE,
            account=account,
            subject=subject,
            after={"reason": reason},
        )
        emit(
            account,
            "account.paused",
            f"{account.name} is paused. {reason}",
            subject=subject,
            reason=reason,
        )


@transaction.atomic
def resume(*, actor: Actor, account: Account) -> None:
    actor.require(Role.ADMIN, account)
    rest = account.credentials.filter(purpose=Credential.Purpose.REST)
    if foreign := rest.filter(identity=Credential.Identity.FOREIGN).first():
        raise Conflict(
            "wrong_kraken_account",
            f"{foreign.problem} Only this account's own key ends the pause.",
        )
    rest.update(problem="")
    if not Account.objects.filter(pk=account.pk).exclude(paused_reason="").update(paused_reason=""):
        raise Conflict("not_paused", f"{account.name} is not paused.")
    audit.record("account.resumed", actor=actor, account=account, subject=f"account:{account.slug}")
    account.paused_reason = ""
    wake(account, *kinds())


def postpone_if_paused(account: Account) -> None:
    if Account.objects.filter(pk=account.pk).exclude(paused_reason="").exists():
        raise Postpone(timezone.now() + timedelta(seconds=60), "The account is paused.")
