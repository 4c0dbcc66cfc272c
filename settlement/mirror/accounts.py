"""Connecting a Kraken account, changing it, and polling it on demand."""

from collections.abc import Mapping
from datetime import timedelta
from typing import Any

from django.core.exceptions import ValidationError
from django.db import IntegrityError, transaction
from django.utils import timezone

from accounts import audit
from accounts.access import Actor
from accounts.credentials import store_keys
from accounts.errors import BadInput, Conflict
from accounts.models import Account, Credential, Role
from accounts.people import invalid
from kraken_gateway.signing import ApiKey
from settlement.jobs.queue import enrol, wake
from settlement.jobs.registry import kinds
from settlement.mirror.changes import note_changes
from settlement.mirror.feeds import ask_reread
from settlement.mirror.freshness import STALE_AFTER
from settlement.mirror.models import Change, Feed, Source
from settlement.mirror.pausing import resume

SETTINGS = ("name", "mode", "tier", "reporting_currency")


@transaction.atomic
def connect_account(*, actor: Actor, slug: str, credentials: Mapping[str, ApiKey], **settings: str) -> Account:
    actor.require(Role.ADMIN)
    if Credential.Purpose.REST not in credentials:
        raise BadInput("invalid_credentials", "The rest key is required.")
    account = Account(slug=slug, **settings)
    _save(account)
    store_keys(account, credentials)
    after = _describe(account) | {"keys": sorted(credentials)}
    audit.record("account.connected", actor=actor, account=account, subject=f"account:{slug}", after=after)
    Feed.objects.bulk_create(Feed(account=account, source=source) for source in STALE_AFTER)  # shown as unread
    enrol()
    wake(None, "mirror.reference")
    wake(account, *kinds())
    return account


@transaction.atomic
def change_account(
    *,
    actor: Actor,
    account: Account,
    credentials: Mapping[str, ApiKey] | None = None,
    **settings: str,
) -> Account:
    """Only what is given changes. A new key also ends a pause."""
    actor.require(Role.ADMIN, account)
    account = Account.objects.select_for_update(no_key=True).get(pk=account.pk)
    before = _describe(account)
    recounted = settings.get("reporting_currency", account.reporting_currency) != account.reporting_currency
    if recounted and (account.policy.orders or account.policy.transfers or account.controls.filter(state="proposed")):
        message = (
            "The limits on orders and transfers are in this currency. Turn them off, and decide any proposal, first."
        )
        raise Conflict("limits_in_currency", message)
    for name in SETTINGS:
        setattr(account, name, settings.get(name, getattr(account, name)))
    _save(account)
    store_keys(account, credentials or {})
    after = _describe(account) | {"keys": sorted(credentials or {})}
    subject = f"account:{account.slug}"
    audit.record("account.changed", actor=actor, account=account, subject=subject, before=before, after=after)
    if credentials and account.paused_reason:
        resume(actor=actor, account=account)
    note_changes(account, Change.Topic.EVERYTHING)
    wake(account, *kinds())
    return account


@transaction.atomic
def sync_now(*, actor: Actor, account: Account) -> None:
    actor.require(Role.OPERATOR, account)
    ask_reread(account, Source.LEDGER, timezone.now() - timedelta(days=1))
    wake(account, *kinds())


def _save(account: Account) -> None:
    try:
        account.clean_fields()
        account.save(update_fields=SETTINGS if account.pk else None)
    except ValidationError as error:
        raise invalid(error) from error
    except IntegrityError:
        raise Conflict("slug_taken", f"An account already has the slug {account.slug}.") from None


def _describe(account: Account) -> dict[str, Any]:
    return {name: getattr(account, name) for name in SETTINGS}
