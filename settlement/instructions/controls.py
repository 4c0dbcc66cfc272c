"""Changing an account's policy and terms.

Tightening counts at once; loosening needs a second admin.
"""

import re
from typing import Any

from django.db import transaction
from django.db.models import Q
from django.utils import timezone

from accounts import audit
from accounts.access import Actor
from accounts.errors import BadInput, Conflict, Forbidden
from accounts.locks import Lock, lock
from accounts.models import Account, AuditEntry, Role
from accounts.policy import Policy, parse_policy
from accounts.second_person import hands, require_second_person
from accounts.terms import Terms, parse_terms
from settlement.events.outbox import emit
from settlement.instructions.controls_diff import loosenings
from settlement.instructions.models import Controls
from settlement.instructions.term_effects import effects
from settlement.jobs.queue import wake
from settlement.mirror.changes import record_changes
from settlement.mirror.models import Change
from settlement.mirror.reference import Precision, names_for
from settlement.reconcile.breaks.closure import CONTROLS

State = Controls.State


@transaction.atomic
def change_controls(
    *,
    actor: Actor,
    account: Account,
    policy: dict[str, Any] | None = None,
    terms: dict[str, Any] | None = None,
) -> Controls:
    """Each top-level setting that is given replaces the one in force.

    An earlier proposal lapses.
    """
    actor.require(Role.ADMIN, account)
    lock(account, Lock.INSTRUCTIONS)
    account.refresh_from_db()
    new = (
        parse_policy(account.stored_policy | (policy or {})),
        parse_terms(account.stored_terms | (terms or {})),
    )
    _check_assets(account, *new)
    if new == (account.policy, account.terms):
        raise Conflict("no_change", "These settings are already in force.")
    account.controls.filter(state=State.PROPOSED).update(state=State.SUPERSEDED)
    precision = Precision(account)
    loosens = loosenings(
        (account.policy, account.terms),
        new,
        precision,
        account.reporting_currency,
    )
    if loosens and (new[0].orders or new[0].transfers):
        loosens += _change_of_currency(account)
    version = Controls.objects.create(
        account=account,
        policy=new[0].as_json(),
        terms=new[1].as_json(),
        loosens=[*loosens, *effects(account, new[1], precision)] if loosens else [],
        state=State.PROPOSED,
        proposed_by=actor.user,
        proposer_hands=hands(actor),
        proposed_at=timezone.now(),
    )
    if version.loosens:
        _record(
            actor,
            version,
            "controls.proposed",
            f"A second admin must approve: {' '.join(version.loosens)}",
        )
    else:
        _put_in_force(actor, version)
    return version


@transaction.atomic
def approve_controls(*, actor: Actor, version: Controls) -> Controls:
    version = _proposed(actor, version)
    if actor.user is None or actor.user == version.proposed_by:
        raise Forbidden("own_request", "An admin other than the one who proposed it must approve.")
    proposer = Actor(version.proposed_by)
    require_second_person(actor, version.proposer_hands, hands(proposer))
    if not proposer.may(Role.ADMIN, version.account):
        message = (
            f"{proposer.name} proposed this, and is no longer an admin. Reject it,"
            " and propose it again."
        )
        raise Conflict("proposer_lost_role", message)
    _put_in_force(actor, version)
    return version


@transaction.atomic
def reject_controls(*, actor: Actor, version: Controls) -> Controls:
    """The proposer may withdraw it this way."""
    version = _proposed(actor, version)
    _decide(actor, version, State.REJECTED)
    _record(actor, version, "controls.rejected", "A proposed change of controls was rejected.")
    return version


def currencies_of(account: Account, versions: list[Controls]) -> dict[int, str]:
    """The reporting currency of each version, by its id.

    Only the audit log knows the earlier currencies.
    """
    ids = {f"controls:{version.pk}": version.pk for version in versions}
    entries = AuditEntry.objects.filter(
        Q(subject__in=ids) | Q(action="account.changed"),
        account=account,
    )
    currency = account.reporting_currency
    found = dict.fromkeys(ids.values(), currency)
    for subject, before in entries.order_by("-id").values_list("subject", "before"):
        if subject in ids:
            found[ids[subject]] = currency
        else:
            currency = (before or {}).get("reporting_currency", currency)
    return found


def _change_of_currency(account: Account) -> list[str]:
    """A sentence for the approver if the reporting currency has changed under the limits.

    One admin can change the currency while the limits are off. A familiar limit of 100 would then
    mean 100 BTC instead of 100 USD.
    """
    approved = account.controls.filter(
        state__in=[State.IN_FORCE, State.SUPERSEDED],
        decided_at__isnull=False,
    )
    for version in approved.exclude(loosens=[]).order_by("-id"):
        if version.policy.get("orders") or version.policy.get("transfers"):
            was, now = currencies_of(account, [version])[version.pk], account.reporting_currency
            return (
                []
                if was == now
                else [f"The limits are now in {now}. Those last approved were in {was}."]
            )
    return []


def _check_assets(account: Account, policy: Policy, terms: Terms) -> None:
    """A limit under another spelling would never apply."""
    names = names_for(account)
    listed = Precision(account).listed
    for asset in (*policy.assets, *terms.leg_decimals):
        meant = next((name for name in listed if name.lower() == asset.lower()), names.asset(asset))
        if asset not in listed and (
            meant != asset or not re.fullmatch(r"[A-Z0-9][A-Z0-9.]{0,19}x?", asset)
        ):
            hint = f" Write {meant}." if meant != asset else ""
            raise BadInput("unknown_asset", f"{asset!r} is not an asset's common name.{hint}")


def _proposed(actor: Actor, version: Controls) -> Controls:
    actor.require(Role.ADMIN, version.account)
    lock(version.account, Lock.INSTRUCTIONS)
    version = Controls.objects.get(pk=version.pk)
    if version.state != State.PROPOSED:
        raise Conflict(
            "wrong_state",
            f"This version is {version.get_state_display().lower()}.",
            state=version.state,
        )
    return version


def _put_in_force(actor: Actor, version: Controls) -> None:
    account = version.account
    account.controls.filter(state=State.IN_FORCE).update(state=State.SUPERSEDED)
    _decide(actor, version, State.IN_FORCE)
    _record(actor, version, "controls.changed", f"The controls of {account.name} changed.")
    if account.terms != parse_terms(version.terms):
        # The second key lets the breaks that close name this version.
        record_changes(account, Change.Topic.EVERYTHING, ["", f"{CONTROLS}{version.pk}"])
    account.stored_policy, account.stored_terms = version.policy, version.terms
    account.save(update_fields=["stored_policy", "stored_terms"])
    wake(account, "instructions.run", "instructions.autopay")


def _decide(actor: Actor, version: Controls, state: Controls.State) -> None:
    version.state, version.decided_by, version.decided_at = state, actor.user, timezone.now()
    version.save(update_fields=["state", "decided_by", "decided_at"])


def _record(actor: Actor, version: Controls, action: str, summary: str) -> None:
    account, subject = version.account, f"controls:{version.pk}"
    before = {"policy": account.policy.as_json(), "terms": account.terms.as_json()}
    after = {"policy": version.policy, "terms": version.terms}
    audit.record(action, actor=actor, account=account, subject=subject, before=before, after=after)
    emit(account, action, summary, subject=subject, id=version.pk, loosens=version.loosens)
