"""Connecting a Kraken account, changing it, and polling it on demand."""

from collections.abc import Mapping
from datetime import timedelta
from typing import Any

from django.core.exceptions import ValidationError
from django.db import IntegrityError, transaction
from django.utils import timezone

from accounts import audit
from accounts.access import Actor
from accounts.errors import BadInput, Conflict
from accounts.locks import Lock, lock
from accounts.models import Account, Credential, Role
from accounts.people import invalid
from accounts.second_person import hands
from accounts.secrets.credentials import adopt_stored_keys, check_keys, store_keys
from kraken_gateway.signing import ApiKey
from settlement.events.outbox import emit
from settlement.jobs.queue import enrol, wake
from settlement.jobs.registry import kinds
from settlement.mirror.changes import record_changes
from settlement.mirror.feeds import ask_reread
from settlement.mirror.freshness import STALE_AFTER
from settlement.mirror.identity import admit_new_keys, ask_about_new_keys
from settlement.mirror.key_dates import forget_key_view
from settlement.mirror.key_owner import Answer
from settlement.mirror.key_pauses import resume
from settlement.mirror.models import Change, Feed, Source

SETTINGS = ("name", "mode", "tier", "reporting_currency")


def connect_account(
    *,
    actor: Actor,
    slug: str,
    credentials: Mapping[str, ApiKey],
    **settings: str,
) -> Account:
    """Asks Kraken whose keys these are, so call it outside any transaction."""
    actor.require(Role.ADMIN)
    if Credential.Purpose.REST not in credentials:
        raise BadInput("invalid_credentials", "The rest key is required.")
    account = Account(slug=slug, **settings)
    _validate(account)
    answers = _ask_kraken(account, credentials)
    with transaction.atomic():
        lock(None, Lock.KEYS)
        _save(account)
        store_keys(account, credentials, hands(actor))
        subject, after = f"account:{slug}", _describe(account) | {"keys": sorted(credentials)}
        audit.record(
            "account.connected",
            actor=actor,
            account=account,
            subject=subject,
            after=after,
        )
        summary = f"{actor.name or 'The service'} connected {account.name}, in {account.mode} mode."
        emit(
            account,
            "account.connected",
            summary,
            subject=subject,
            once=None,
            by=actor.name,
            **after,
        )
        admit_new_keys(account, credentials, answers)
        # shown as unread
        Feed.objects.bulk_create(Feed(account=account, source=source) for source in STALE_AFTER)
        enrol()
        wake(None, "mirror.reference")
        wake(account, *kinds())
    account.refresh_from_db()
    return account


def change_account(
    *,
    actor: Actor,
    account: Account,
    credentials: Mapping[str, ApiKey] | None = None,
    **settings: str,
) -> Account:
    """Only what is given changes.

    A new key also ends a pause. With keys, call it outside any transaction.
    """
    actor.require(Role.ADMIN, account)
    keys = credentials or {}
    answers = _ask_kraken(Account.objects.get(pk=account.pk), keys) if keys else {}
    with transaction.atomic():
        if keys:
            lock(None, Lock.KEYS)
        lock(account, Lock.INSTRUCTIONS)  # the last look before each send takes it too
        account = Account.objects.select_for_update(no_key=True).get(pk=account.pk)
        before = _describe(account)
        _set(account, settings)
        store_keys(account, keys, hands(actor))
        if Credential.Purpose.REST in keys:
            forget_key_view(account)
        _announce_change(actor, account, before, sorted(keys))
        if keys:
            Account.objects.filter(pk=account.pk).update(last_check=None)
            foreign = account.credentials.filter(
                purpose=Credential.Purpose.REST,
                identity=Credential.Identity.FOREIGN,
            )
            if account.paused_reason and not foreign.exists():
                resume(actor=actor, account=account)
            admit_new_keys(account, keys, answers)
        record_changes(account, Change.Topic.EVERYTHING)
        wake(account, *kinds())
    account.refresh_from_db()
    return account


@transaction.atomic
def sync_now(*, actor: Actor, account: Account) -> None:
    actor.require(Role.OPERATOR, account)
    ask_reread(account, Source.LEDGER, timezone.now() - timedelta(days=1))
    wake(account, *kinds())


def _ask_kraken(account: Account, keys: Mapping[str, ApiKey]) -> dict[str, Answer]:
    check_keys(keys)
    adopt_stored_keys()
    return ask_about_new_keys(account, keys)


def _set(account: Account, settings: Mapping[str, str]) -> None:
    recounted = (
        settings.get("reporting_currency", account.reporting_currency) != account.reporting_currency
    )
    if recounted and (
        account.policy.orders
        or account.policy.transfers
        or account.controls.filter(state="proposed")
    ):
        message = (
            "The limits on orders and transfers are in this currency. Turn them off,"
            " and decide any proposal, first."
        )
        raise Conflict("limits_in_currency", message)
    for name in SETTINGS:
        setattr(account, name, settings.get(name, getattr(account, name)))
    _save(account)


def _announce_change(
    actor: Actor,
    account: Account,
    before: dict[str, Any],
    keys: list[str],
) -> None:
    subject, after = f"account:{account.slug}", _describe(account) | {"keys": keys}
    audit.record(
        "account.changed",
        actor=actor,
        account=account,
        subject=subject,
        before=before,
        after=after,
    )
    changes = [f"a new {purpose} key" for purpose in keys]
    changes += [
        f"{name.replace('_', ' ')} {after[name]}"
        for name in SETTINGS
        if after[name] != before[name]
    ]
    if changes:
        summary = f"{actor.name or 'The service'} changed {account.name}: {', '.join(changes)}."
        emit(
            account,
            "account.changed",
            summary,
            subject=subject,
            once=None,
            by=actor.name,
            **after,
        )


def _validate(account: Account) -> None:
    try:
        account.clean_fields()
    except ValidationError as error:
        raise invalid(error) from error


def _save(account: Account) -> None:
    _validate(account)
    try:
        account.save(update_fields=SETTINGS if account.pk else None)
    except IntegrityError:
        raise Conflict("slug_taken", f"An account already has the slug {account.slug}.") from None


def _describe(account: Account) -> dict[str, Any]:
    return {name: getattr(account, name) for name in SETTINGS}
