"""Registering the accounts that funds may be moved from and to."""

import re

from django.db import transaction

from accounts import audit
from accounts.access import Actor
from accounts.errors import BadInput, Conflict
from accounts.locks import Lock, lock
from accounts.models import Account, AuditEntry, Role, plain_kraken_id
from settlement.events.outbox import emit
from settlement.funding.models import Subaccount
from settlement.mirror.connection import Kraken, asking_kraken
from settlement.mirror.key_lease import ATTENDED

_KRAKEN_ID = re.compile(r"[!-~]([ -~]{0,98}[!-~])?")
_IIBAN = re.compile(r"AA[A-Z0-9]{14}")


def register_subaccount(
    *,
    actor: Actor,
    account: Account,
    name: str,
    kraken_id: str = "",
    connected: Account | None = None,
    master_kraken_id: str = "",
) -> Subaccount:
    """Call outside any transaction.

    Kraken is asked for the id of each account whose key we hold.
    """
    for end in filter(None, (account, connected)):
        actor.require(Role.ADMIN, end)
    if not name.strip():
        raise BadInput("invalid_name", "Give the subaccount a name.")
    if connected is None and (connected := account_behind(kraken_id)):
        actor.require(Role.ADMIN, connected)
        subaccount_id = _id_of(None, kraken_id, "kraken_id")
    else:
        subaccount_id = _id_of(connected, kraken_id, "kraken_id")
    subaccount = Subaccount(
        master=account,
        name=name.strip(),
        connected=connected,
        kraken_id=subaccount_id,
        master_kraken_id=_id_of(account, master_kraken_id, "master_kraken_id"),
    )
    if connected == account or _same(subaccount.kraken_id, subaccount.master_kraken_id):
        raise BadInput("same_account", "An account cannot be its own subaccount.")
    for owner, its_id in (
        (connected, subaccount.kraken_id),
        (account, subaccount.master_kraken_id),
    ):
        if account_behind(its_id) not in (None, owner):
            raise BadInput(
                "wrong_kraken_id",
                f"{its_id} is the id of another account that is connected here.",
            )
    with transaction.atomic():
        lock(connected or account, Lock.SUBACCOUNTS)
        twin = any(
            _same(other.kraken_id, subaccount.kraken_id) for other in account.subaccounts.all()
        )
        if twin or (connected and connected.registrations.exists()):
            raise Conflict("already_registered", "That subaccount is registered already.")
        subaccount.save()
        _audit("subaccount.registered", actor, subaccount)
    return subaccount


@transaction.atomic
def remove_subaccount(*, actor: Actor, subaccount: Subaccount) -> None:
    """Transfers with it that have not been sent become void."""
    actor.require(Role.ADMIN, subaccount.master)
    _audit("subaccount.removed", actor, subaccount)
    subaccount.delete()


def connected_account(subaccount: Subaccount) -> Account | None:
    """The account here that the subaccount is today, however it was registered."""
    return account_behind(subaccount.kraken_id) or subaccount.connected


def account_behind(kraken_id: str) -> Account | None:
    """The connected account with this id at Kraken.

    Where Kraken gives no ids, an earlier registration tells.
    """
    if not (wanted := plain_kraken_id(kraken_id)):
        return None
    if account := Account.objects.filter(kraken_id=wanted).first():
        return account
    # The audit log keeps every registration, so removing one does not make us forget who the
    # subaccount is.
    history = AuditEntry.objects.filter(
        subject__startswith="subaccount:",
        action="subaccount.registered",
    )
    for facts in history.order_by("id").values_list("after", flat=True):
        if facts and facts["connected"] and _same(facts["kraken_id"], wanted):
            return Account.objects.filter(slug=facts["connected"]).first()
    return None


def is_iiban(kraken_id: str) -> bool:
    """Whether the text is an IIBAN, and not a username.

    Kraken also takes a username for an account, but nothing tells us which account a username is.
    """
    return bool(_IIBAN.fullmatch(plain_kraken_id(kraken_id)))


@transaction.atomic
def link_registration(account: Account) -> None:
    """Show a subaccount that was registered by its id alone as connected, now that it is.

    No safeguard waits for it.
    """
    lock(account, Lock.SUBACCOUNTS)
    if not account.kraken_id or account.registrations.exists():
        return
    unconnected = Subaccount.objects.filter(connected=None).exclude(master=account)
    for subaccount in unconnected.order_by("id"):
        if _same(subaccount.kraken_id, account.kraken_id):
            Subaccount.objects.filter(pk=subaccount.pk).update(connected=account)
            return


def _id_of(account: Account | None, given: str, field: str) -> str:
    told = ""
    if account:
        with asking_kraken(), Kraken(account, ATTENDED) as kraken:
            told = kraken.own_account_id().value
    if told and given and not _same(told, given):
        raise BadInput(
            "wrong_kraken_id",
            f"Kraken knows {account} as {told}, which is not the {field} given.",
        )
    if not _KRAKEN_ID.fullmatch(told or given):
        raise BadInput("invalid_kraken_id", f"Give {field}: Kraken's id for the account, in ASCII.")
    return told or given


def _same(one: str, other: str) -> bool:
    return plain_kraken_id(one) == plain_kraken_id(other)


def _audit(action: str, actor: Actor, subaccount: Subaccount) -> None:
    facts = {
        "name": subaccount.name,
        "kraken_id": subaccount.kraken_id,
        "master_kraken_id": subaccount.master_kraken_id,
        "connected": subaccount.connected.slug if subaccount.connected else None,
    }
    subject, step = f"subaccount:{subaccount.pk}", action.removeprefix("subaccount.")
    audit.record(action, actor=actor, account=subaccount.master, subject=subject, after=facts)
    summary = (
        f"{actor.name or 'The service'} {step} the subaccount {subaccount.name} of"
        f" {subaccount.master.name}."
    )
    emit(
        subaccount.master,
        "subaccount.changed",
        summary,
        subject=subject,
        by=actor.name,
        change=step,
        **facts,
    )
