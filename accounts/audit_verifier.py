"""Verifies the audit log's hash chain, trusting none of the database's own arithmetic."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime

from django.db import connection, transaction
from django.db.models import TextField
from django.db.models.functions import Cast

from accounts.audit_triggers import GENESIS
from accounts.models import AuditEntry, AuditHead, AuditLink


class BrokenChain(Exception):
    """Its message names the first entry that is wrong."""


@dataclass(frozen=True)
class Head:
    position: int = 0
    digest: str = GENESIS


def stored_head() -> Head:
    row = AuditHead.objects.filter(pk=1).first()
    return Head(row.position, row.digest) if row else Head()


def verify(*, kept_head: str = GENESIS) -> Head:
    """Walk the whole chain and return its head, or raise BrokenChain.

    `kept_head` is a hash that was noted down earlier, somewhere that the database's owner cannot
    reach. The chain must pass through it.
    """
    head, reached = Head(), kept_head == GENESIS
    with _snapshot():
        for entry_id, position, digest, content in _links():
            if position != head.position + 1:
                raise BrokenChain(
                    f"Position {head.position + 1} was removed or moved:"
                    f" entry {entry_id} comes next.",
                )
            if digest != _digest(head.digest, position, *content):
                raise BrokenChain(
                    f"Entry {entry_id}, at position {position}, was edited, moved or inserted.",
                )
            head, reached = Head(position, digest), reached or digest == kept_head
        _check_end(head)
    if not reached:
        raise BrokenChain(
            f"No entry has the hash {kept_head}. The log ends at position {head.position},"
            " and was cut or rewritten.",
        )
    return head


@contextmanager
def _snapshot() -> Iterator[None]:
    """Entries that commit meanwhile must not look like a fault."""
    with transaction.atomic(durable=True):
        with connection.cursor() as cursor:
            cursor.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY")
        yield


def _links() -> Iterator[tuple[int, int | None, str, list[object]]]:
    """By position. A link whose entry is gone stops the walk when its turn comes."""
    orphans = AuditLink.objects.exclude(entry_id__in=AuditEntry.objects.values("id"))
    orphan = orphans.order_by("position").first()
    entries = AuditEntry.objects.filter(link__isnull=False).order_by("link__position")
    if orphan and orphan.position is not None:
        entries = entries.filter(link__position__lt=orphan.position)
    before, after = Cast("before", TextField()), Cast("after", TextField())
    hashed = (
        "id",
        "at",
        "actor",
        "via",
        "account_id",
        "action",
        "subject",
        before,
        after,
        "trace_id",
        "request_id",
    )
    for position, digest, *content in entries.values_list(
        "link__position",
        "link__digest",
        *hashed,
    ).iterator(2000):
        yield content[0], position, digest, content
    if orphan:
        raise BrokenChain(f"Entry {orphan.entry_id}, at position {orphan.position}, was removed.")


def _check_end(head: Head) -> None:
    if loose := AuditEntry.objects.filter(link__isnull=True).order_by("id").first():
        raise BrokenChain(
            f"Entry {loose.pk} is not in the chain: it was inserted, or its link was removed.",
        )
    stored = stored_head()
    if stored.position > head.position:
        raise BrokenChain(
            f"The log was cut off: positions {head.position + 1} to {stored.position} are gone.",
        )
    if stored != head:
        raise BrokenChain(
            f"The log's end, at position {head.position}, is not the stored head:"
            " it was rewritten.",
        )


def _digest(*parts: object) -> str:
    """Each part carries its length, so no text can slide from one into the next."""
    digest = hashlib.sha256()
    for part in parts:
        text = (
            f"{part.astimezone(UTC):%Y-%m-%d %H:%M:%S.%f}"
            if isinstance(part, datetime)
            else str(part)
        )
        digest.update(b"-" if part is None else b"%d:%s" % (len(text.encode()), text.encode()))
    return digest.hexdigest()
