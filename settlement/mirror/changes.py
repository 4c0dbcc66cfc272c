"""Telling the checks what is new, in the transaction that stores it."""

from collections.abc import Collection

from accounts.models import Account
from settlement.jobs.queue import wake
from settlement.mirror.models import Change

# Past this many keys, one pass over everything is cheaper than looking each one up.
MAX_KEYS = 20_000


def record_changes(
    account: Account,
    topic: Change.Topic,
    keys: Collection[str] | None = None,
) -> None:
    """With no keys given, all of the topic has changed."""
    if keys is None or len(keys) > MAX_KEYS:
        keys = [""]
    if keys:
        Change.objects.bulk_create([Change(account=account, topic=topic, key=key) for key in keys])
        wake(account, "reconcile.run")
