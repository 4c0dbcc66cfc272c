"""The reports as files. The API and the dashboard hand out the same ones."""

from collections.abc import Callable, Iterable
from datetime import datetime
from typing import IO, NamedTuple

from django.db import transaction

from accounts import audit
from accounts.access import Actor
from accounts.errors import BadInput
from accounts.models import Account, Role
from settlement.batches.models import Batch
from settlement.reports.files import file_name, snapshot, spool
from settlement.reports.journal import Journal
from settlement.reports.pack.writer import write_pack
from settlement.reports.statement import Statement
from settlement.reports.tables import csv_chunks, sections_csv
from settlement.reports.workbook import write_workbook

CSV = "text/csv; charset=utf-8"
XLSX = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"
ZIP = "application/zip"


class Download(NamedTuple):
    name: str
    content_type: str
    file: IO[bytes]
    manifest_sha256: str = ""


def statement_csv(*, actor: Actor, batch: Batch) -> Download:
    actor.require(Role.VIEWER, batch.account)
    name = file_name("statement", batch.account, batch, suffix="csv")
    return _csv(name, lambda: sections_csv(Statement(_afresh(batch)).tables()))


def statement_xlsx(*, actor: Actor, batch: Batch) -> Download:
    actor.require(Role.VIEWER, batch.account)
    with snapshot():
        file = spool(lambda into: write_workbook(into, Statement(_afresh(batch)).tables()))
    return Download(file_name("statement", batch.account, batch, suffix="xlsx"), XLSX, file)


def batch_journal(*, actor: Actor, batch: Batch) -> Download:
    actor.require(Role.VIEWER, batch.account)
    journal = Journal(batch.account)
    name = file_name("journal", batch.account, batch, suffix="csv")
    return _csv(name, lambda: csv_chunks(journal.rows(journal.of_batch(_afresh(batch)))))


def period_journal(*, actor: Actor, account: Account, since: datetime, until: datetime) -> Download:
    """Entries dated from `since`, and before `until`."""
    actor.require(Role.VIEWER, account)
    if until <= since:
        raise BadInput("invalid_period", "The period must end after it begins.")
    journal = Journal(account)
    name = file_name("journal", account, since.date(), suffix="csv")
    return _csv(name, lambda: csv_chunks(journal.rows(journal.of_period(since, until))))


def evidence_pack(*, actor: Actor, batch: Batch) -> Download:
    """The audit log gets the manifest's hash, so that this very pack can be told from any other."""
    actor.require(Role.VIEWER, batch.account)
    digests: list[str] = []

    def write(into: IO[bytes]) -> None:
        with snapshot():
            digests.append(write_pack(into, _afresh(batch), made_by=actor.name))
        with transaction.atomic():
            after = {"manifest_sha256": digests[0]}
            audit.record(
                "pack.made",
                actor=actor,
                account=batch.account,
                subject=f"batch:{batch}",
                after=after,
            )

    file = spool(write)
    return Download(
        file_name("evidence", batch.account, batch, suffix="zip"),
        ZIP,
        file,
        digests[0],
    )


def _csv(name: str, chunks: Callable[[], Iterable[bytes]]) -> Download:
    with snapshot():
        return Download(name, CSV, spool(lambda into: into.writelines(chunks())))


def _afresh(batch: Batch) -> Batch:
    return Batch.objects.select_related("account").get(pk=batch.pk)
