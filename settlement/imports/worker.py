"""Reading an upload's file.

A preview is the same import, rolled back, so the two cannot disagree.
"""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from datetime import datetime
from decimal import Decimal
from functools import partial
from typing import Any
from zoneinfo import ZoneInfo

import msgspec
from django.db import connections, transaction
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models import F, QuerySet
from django.utils import timezone

from accounts import audit
from accounts.access import SERVICE, Actor
from accounts.models import Account
from settlement.db import plain
from settlement.events.outbox import emit
from settlement.imports.books import LoadedBooks, cover_books
from settlement.imports.chunks import on_disk
from settlement.imports.documents import store_document
from settlement.imports.models import BookChange, Upload
from settlement.imports.options import blank_stand_ins, remember
from settlement.imports.readers import Document, FileRefused, Problem, ReadOptions, read_file
from settlement.imports.readers.problems import printable, refusal
from settlement.jobs.queue import wake
from settlement.jobs.runner import run_now
from settlement.mirror.loader import Loaded
from settlement.mirror.models import Change, Coverage, Source

JOB = "imports.process"
FIRST_ROWS = 5
PROGRESS_ROWS = 10_000
MAX_ATTEMPTS = 5
_COVERING = (Source.LEDGER, Source.SPOT_TRADES, Source.PRIME_TRADES, Source.BATCHES, Source.BOOKS)
State = Upload.State
# Is told how many rows have been read. It must not use the connection that is loading them.
Progress = Callable[[int], None]


class _HiddenFigure(Exception):
    """Remembered options took a figure from an empty column.

    The arguments are the headers at fault.
    """


def waiting_uploads(account: Account) -> QuerySet[Upload]:
    waiting = account.uploads.filter(state__in=[State.PREVIEWING, State.IMPORTING])
    return waiting.order_by("requested_at", "id")


def check_waiting_books(account: Account, *, unless_sent_by: str | None = None) -> None:
    """Run the checks on books that they have not seen, before those books can be removed.

    Otherwise, removing the books could hide a difference. A sender who corrects their own books
    need not wait, since they could have left the first version unsent.
    """
    if Change.objects.filter(account=account, topic=Change.Topic.BOOK).exists():
        imports = account.book_changes.filter(action=BookChange.Action.IMPORTED)
        latest = imports.order_by("id").last()
        if latest and latest.actor != unless_sent_by:
            run_now(account, "reconcile.run")


def process_next(account: Account) -> datetime | None:
    """Read the oldest waiting upload. If the worker dies, the upload is still waiting."""
    upload = waiting_uploads(account).first()
    if upload is None:
        return None
    Upload.objects.filter(pk=upload.pk).update(attempts=F("attempts") + 1, rows_read=0)
    if upload.attempts >= MAX_ATTEMPTS:  # or it would hold up every later file
        cause = f"could not be read in {MAX_ATTEMPTS} attempts; the worker's log has the cause"
        _refuse(upload, refusal(upload.name, cause))
    else:
        check_waiting_books(account, unless_sent_by=upload.uploaded_by)
        with closing(connections.create_connection("default")) as outside:
            process(upload, SERVICE, partial(_show_progress, outside, upload.pk))
    if upload.state == State.REFUSED:
        summary = f"{upload.name} was refused: {upload.problems[0]['cause']}"
        emit(account, "import.refused", summary, subject=f"import:{upload.pk}", id=upload.pk)
    return timezone.now()


def process(upload: Upload, actor: Actor, progress: Progress) -> None:
    """Take a waiting upload to its end: previewed, imported or refused."""
    try:
        with transaction.atomic():
            with transaction.atomic():
                documents = _load(upload, progress)
                transaction.set_rollback(upload.state == State.PREVIEWING)
            _finish(upload, actor, documents)
    except FileRefused as refused:
        _refuse(upload, refused)
    except _HiddenFigure as hidden:
        columns = {
            header: name
            for header, name in upload.options["columns"].items()
            if header not in hidden.args
        }
        upload.options = upload.options | {"columns": columns}
        upload.save(update_fields=["options"])
        process(upload, actor, progress)


def _finish(upload: Upload, actor: Actor, documents: list[dict[str, Any]]) -> None:
    rows_read = sum(document["rows"] for document in documents)
    if upload.state == State.PREVIEWING:
        _move(upload, state=State.PREVIEWED, documents=documents, rows_read=rows_read)
    elif _move(
        upload,
        state=State.IMPORTED,
        documents=documents,
        rows_read=rows_read,
        imported_at=timezone.now(),
    ):
        remember(upload)
        counts = {
            name: sum(one[name] for one in documents)
            for name in ("rows", "new", "corrected", "conflicting")
        }
        after = {"kinds": upload.kinds, "options": upload.options, **counts}
        audit.record(
            "import.imported",
            actor=actor,
            subject=f"import:{upload.pk}",
            account=upload.account,
            after=after,
        )
        # Even with no new rows, the file's period may open breaks that were waiting for it.
        wake(upload.account, "reconcile.run")
    else:
        transaction.set_rollback(True)


def _refuse(upload: Upload, refused: FileRefused) -> None:
    problems = [
        {"file": one.file, "line": one.line, "cause": one.cause, "text": str(one)}
        for one in refused.problems
    ]
    _move(
        upload,
        state=State.REFUSED,
        problems=problems,
        headers=[printable(header) for header in refused.headers],
    )


def _move(upload: Upload, **values: Any) -> bool:
    """Update the upload, or return False if it was discarded while it was being read."""
    moved = Upload.objects.filter(pk=upload.pk, state=upload.state).update(**values)
    upload.refresh_from_db()
    return bool(moved)


def _show_progress(outside: BaseDatabaseWrapper, upload_id: int, rows: int) -> None:
    """Record progress on another connection, since nobody can see into the loading transaction."""
    with outside.cursor() as cursor:
        cursor.execute("UPDATE imports_upload SET rows_read = %s WHERE id = %s", [rows, upload_id])


def _load(upload: Upload, progress: Progress) -> list[dict[str, Any]]:
    options = msgspec.convert(upload.options, ReadOptions)
    documents: list[dict[str, Any]] = []
    with on_disk(upload) as path:
        for document in read_file(path, name=upload.name, options=options):
            if document.kind == "balances":
                cause = (
                    "holds saved balances, which would be taken for the funds that are there"
                    " now; leave it out"
                )
                raise FileRefused([Problem(document.name, None, cause)])
            first_rows: list[dict[str, Any]] = []
            rows = _watched(
                document.rows,
                sum(one["rows"] for one in documents),
                first_rows,
                progress,
            )
            loaded = store_document(
                upload.account,
                replace(document, rows=rows),
                upload.evidence,
                ZoneInfo(options.time_zone),
            )
            if isinstance(loaded, LoadedBooks) and (
                headers := blank_stand_ins(upload, document, loaded.blank)
            ):
                raise _HiddenFigure(*headers)
            period = _cover(upload, document, loaded)
            documents.append(_described(document, loaded) | period | {"first_rows": first_rows})
    return documents


def _watched(
    rows: Iterator[Any],
    before: int,
    first_rows: list[dict[str, Any]],
    progress: Progress,
) -> Iterator[Any]:
    for count, row in enumerate(rows, before + 1):
        if count <= before + FIRST_ROWS:
            first_rows.append(_shown(row))
        if count % PROGRESS_ROWS == 0:
            progress(count)
        yield row


def _shown(row: msgspec.Struct) -> dict[str, Any]:
    return {
        name: plain(value) if isinstance(value, Decimal) else msgspec.to_builtins(value)
        for name, value in msgspec.structs.asdict(row).items()
        if name != "extra" and not isinstance(value, tuple)
    }


def _cover(upload: Upload, document: Document, loaded: Loaded) -> dict[str, str | None]:
    start, end = upload.period_start or loaded.first_time, upload.period_end or loaded.last_time
    if document.kind not in _COVERING or start is None or end is None:
        return {"period_start": None, "period_end": None}
    # Books sent at noon for "today" say nothing of the afternoon.
    start, end = min(start, upload.uploaded_at), min(end, upload.uploaded_at)
    if document.kind == "books":
        cover_books(upload.account, upload.evidence, start, end)
    else:
        Coverage.objects.create(
            account=upload.account,
            evidence=upload.evidence,
            source=document.kind,
            start=start,
            end=end,
        )
    return {"period_start": msgspec.to_builtins(start), "period_end": msgspec.to_builtins(end)}


def _described(document: Document, loaded: Loaded) -> dict[str, Any]:
    corrected = loaded.corrected if isinstance(loaded, LoadedBooks) else 0
    return {
        "name": document.name,
        "kind": document.kind,
        "rows": loaded.read,
        "new": loaded.added - corrected,
        "unchanged": loaded.read - loaded.added - loaded.conflicts,
        "corrected": corrected,
        "conflicting": loaded.conflicts,
        "skipped": document.skipped,
        "columns": {column: printable(header) for column, header in document.columns.items()},
        "ignored_columns": [printable(header) for header in document.ignored_columns],
    }
