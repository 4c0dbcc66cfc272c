"""The audit log. An entry commits with the change that it describes, or not at all."""

from typing import Any

from django.db import connection
from django.db.models import QuerySet
from django.db.transaction import TransactionManagementError

from accounts.access import Actor
from accounts.models import Account, AuditEntry, Role
from accounts.request_origin import request_id


def record(
    action: str,
    *,
    actor: Actor,
    subject: str,
    account: Account | None = None,
    before: dict[str, Any] | None = None,
    after: dict[str, Any] | None = None,
    trace_id: str = "",
) -> None:
    if not connection.in_atomic_block:
        raise TransactionManagementError("An audit entry belongs in the transaction of its change.")
    AuditEntry.objects.create(
        action=action,
        actor=actor.name,
        via=f"token:{actor.token.pk}" if actor.token else "",
        subject=subject,
        account=account,
        before=before,
        after=after,
        trace_id=trace_id,
        request_id=request_id.get(),
    )


def entries(*, actor: Actor, account: Account | None = None) -> QuerySet[AuditEntry]:
    actor.require(Role.ADMIN, account)
    log = AuditEntry.objects.select_related("account", "link")
    return log.filter(account=account) if account else log
