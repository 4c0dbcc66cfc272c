"""Registering the accounts that funds may be moved from and to."""

import re

from django.db import transaction

from accounts import audit
from accounts.access import Actor
from accounts.errors import BadInput, Conflict
from accounts.locks import Lock, lock
from accounts.models import Account, Role
from settlement.funding.models import Subaccount
from settlement.mirror.connection import Kraken, asking_kraken
from settlement.mirror.turns import ATTENDED

_KRAKEN_ID = re.compile(r"[!-~]([ -~]{0,98}[!-~])?")


def register_subaccount(
    *,
    actor: Actor,
    account: Account,
    name: str,
    kraken_id: str = "",
    connected: Account | None = None,
    master_kraken_id: str = "",
) -> Subaccount:
    """Call outside any transaction. Kraken is asked for the id of each account whose key we hold."""
    for end in filter(None, (account, connected)):
        actor.require(Role.ADMIN, end)
    if not name.strip():
        raise BadInput("invalid_name", "Give the subaccount a name.")
    subaccount = Subaccount(
        master=account,
        name=name.strip(),
        connected=connected,
        kraken_id=_id_of(connected, kraken_id, "kraken_id"),
        master_kraken_id=_id_of(account, master_kraken_id, "master_kraken_id"),
    )
    if connected == account or _same(subaccount.kraken_id, subaccount.master_kraken_id):
        raise BadInput("same_account", "An account cannot be its own subaccount.")
    with transaction.atomic():
        lock(connected or account, Lock.SUBACCOUNTS)
        twin = any(_same(other.kraken_id, subaccount.kraken_id) for other in account.subaccounts.all())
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


def _id_of(account: Account | None, given: str, field: str) -> str:
    told = ""
    if account:
        with asking_kraken(), Kraken(account, ATTENDED) as kraken:
            told = kraken.own_account_id().value
    if told and given and not _same(told, given):
        raise BadInput("wrong_kraken_id", f"Kraken knows {account} as {told}, which is not the {field} given.")
    if not _KRAKEN_ID.fullmatch(told or given):
        raise BadInput("invalid_kraken_id", f"Give {field}: Kraken's id for the account, in ASCII.")
    return told or given


def _same(one: str, other: str) -> bool:
    return one.replace(" ", "").upper() == other.replace(" ", "").upper()


def _audit(action: str, actor: Actor, subaccount: Subaccount) -> None:
    facts = {
        "name": subaccount.name,
        "kraken_id": subaccount.kraken_id,
        "master_kraken_id": subaccount.master_kraken_id,
        "connected": subaccount.connected.slug if subaccount.connected else None,
    }
    audit.record(action, actor=actor, account=subaccount.master, subject=f"subaccount:{subaccount.pk}", after=facts)
