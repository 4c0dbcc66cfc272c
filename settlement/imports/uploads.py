"""What an operator does with a file: upload, preview, confirm, discard or withdraw it."""

import io
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import date, datetime, time
from typing import IO, Any
from zoneinfo import ZoneInfo

import msgspec
from django.db import transaction
from django.utils import timezone

from accounts import audit
from accounts.access import Actor
from accounts.errors import BadInput, Conflict
from accounts.locks import Lock, lock
from accounts.models import Account, Role
from accounts.second_person import hands
from settlement.imports.books import cover_books, withdraw_books
from settlement.imports.chunks import digest_and_size, keep_file
from settlement.imports.models import Upload
from settlement.imports.options import Options, overlaid, remembered_options
from settlement.imports.readers import limits
from settlement.imports.readers.problems import printable
from settlement.imports.worker import JOB, check_waiting_books, process, waiting_uploads
from settlement.jobs.queue import wake
from settlement.mirror.models import Evidence, Source

# Past either of these, a worker reads the file and the request does not wait.
SMALL_BYTES = 5 * limits.MB
SMALL_ROWS = 30_000  # checked each time that the reader reports its progress
State = Upload.State
# A period includes both its ends. A date stands for a whole day in the books' time zone.
Period = tuple[date | None, date | None]
_HELD = (State.PREVIEWED, State.REFUSED)


class _NotSmall(Exception):
    """A small archive can hold a great many rows."""


def upload_file(
    *,
    actor: Actor,
    account: Account,
    file: IO[bytes],
    name: str,
    preview: bool = False,
    options: Mapping[str, Any] | None = None,
    period: Period = (None, None),
) -> Upload:
    """Import or preview a file. The upload is `pending` if a worker has yet to read the file.

    If the same file has already been imported, that import is returned. A refused preview is kept,
    so that it can be tried with other options, and the BadInput gives its `id`.
    """
    actor.require(Role.OPERATOR, account)
    now = timezone.now()
    upload = Upload(account=account, uploaded_by=actor.name, uploaded_at=now, requested_at=now)
    upload.name = printable(name[:200]) or "upload"
    upload.state = State.PREVIEWING if preview else State.IMPORTING
    upload.hands = hands(actor)
    upload.options = overlaid(remembered_options(account), options)
    upload.period_start, upload.period_end = _moments(period, upload.options)
    upload.sha256, upload.size_bytes = digest_and_size(file)
    if upload.size_bytes > limits.FILE_BYTES:
        raise BadInput(
            "file_too_large",
            f"A file may have {limits.FILE_BYTES // limits.MB:,} MB at most; split it.",
        )
    if not preview:
        check_waiting_books(account, unless_sent_by=actor.name)
    with transaction.atomic():
        lock(account, Lock.UPLOADS)
        if earlier := _same_import(upload):
            return _sent_again(earlier, actor, now)
        upload.evidence = Evidence.objects.create(
            account=account,
            origin=upload.name,
            sha256=upload.sha256,
            body=b"",
            received_at=now,
        )
        upload.save()
        keep_file(upload, file)
        _audit("uploaded", actor, upload, name=upload.name, sha256=upload.sha256, preview=preview)
        _start(upload, actor)
        if not preview:
            _raise_refusal(upload)
    _raise_refusal(upload, id=upload.pk)
    return upload


def rows_as_file(rows: Iterable[Mapping[str, Any]]) -> IO[bytes]:
    """Book rows from a JSON body, as the file that is kept for them.

    A row's line is its place in the list.
    """
    return io.BytesIO(
        msgspec.json.Encoder(decimal_format="number").encode_lines(list(rows)) or b"[]",
    )


def preview_again(
    *,
    actor: Actor,
    upload: Upload,
    options: Mapping[str, Any] | None = None,
    period: Period | None = None,
) -> Upload:
    """Options that are not given stay as they were, and so does the period."""
    with transaction.atomic():
        upload = _claim(actor, upload, _HELD, "previewed again")
        upload.options = overlaid(upload.options, options)
        if period is not None:
            upload.period_start, upload.period_end = _moments(period, upload.options)
        _restart(upload, actor, State.PREVIEWING)
    _raise_refusal(upload, id=upload.pk)
    return upload


def confirm(*, actor: Actor, upload: Upload) -> Upload:
    """Import a file that has been previewed.

    If the same file has been imported since the preview, this upload is discarded and that import
    is returned.
    """
    actor.require(Role.OPERATOR, upload.account)
    check_waiting_books(
        upload.account,
        unless_sent_by=actor.name if actor.name == upload.uploaded_by else None,
    )
    with transaction.atomic():
        upload = _claim(actor, upload, [State.PREVIEWED], "confirmed")
        if earlier := _same_import(upload):
            discard(actor=actor, upload=upload)
            return _sent_again(earlier, actor, upload.uploaded_at)
        _audit("confirmed", actor, upload)
        _restart(upload, actor, State.IMPORTING)
    _raise_refusal(upload, id=upload.pk)
    return upload


@transaction.atomic
def discard(*, actor: Actor, upload: Upload) -> Upload:
    """Drop a file that does not count yet, even while a worker is reading it."""
    upload = _claim(actor, upload, [*_HELD, State.PREVIEWING, State.IMPORTING], "discarded")
    upload.state = State.DISCARDED
    upload.save(update_fields=["state"])
    upload.chunks.all().delete()
    _audit("discarded", actor, upload)
    return upload


def withdraw(*, actor: Actor, upload: Upload, reason: str) -> Upload:
    """Take back the books in an import. Its file and its rows are kept."""
    actor.require(Role.OPERATOR, upload.account)
    check_waiting_books(upload.account)
    return _withdraw(actor, upload, reason)


@transaction.atomic
def _withdraw(actor: Actor, upload: Upload, reason: str) -> Upload:
    upload = _claim(actor, upload, [State.IMPORTED], "withdrawn")
    if not reason.strip():
        raise BadInput("reason_required", "Say why the import is withdrawn.")
    if "books" not in upload.kinds:
        raise Conflict(
            "not_books",
            "Only books can be withdrawn. Kraken's records are evidence, and stay.",
        )
    upload.state = State.WITHDRAWN
    upload.withdrawn_at = timezone.now()
    upload.withdrawal_reason = reason.strip()
    upload.save()
    withdraw_books(upload.account, upload.evidence, actor)
    _audit("withdrawn", actor, upload, reason=upload.withdrawal_reason)
    return upload


def _claim(actor: Actor, upload: Upload, states: Iterable[str], verb: str) -> Upload:
    actor.require(Role.OPERATOR, upload.account)
    lock(upload.account, Lock.UPLOADS)
    upload = Upload.objects.select_for_update(no_key=True).get(pk=upload.pk)
    if upload.state not in states:
        raise Conflict(
            "wrong_state",
            f"{upload.name} is {upload.state}, so it cannot be {verb}.",
            state=upload.state,
        )
    return upload


def _same_import(upload: Upload) -> Upload | None:
    same = {
        name: getattr(upload, name) for name in ("sha256", "options", "period_start", "period_end")
    }
    imports = upload.account.uploads.filter(state__in=[State.IMPORTING, State.IMPORTED])
    return imports.filter(**same).order_by("id").last()


def _sent_again(earlier: Upload, actor: Actor, at: datetime) -> Upload:
    """Extend the time that an earlier import covers, now that the same file has come again.

    Books for today that are sent at noon cover only the morning. The same file at five o'clock says
    that nothing was booked in the afternoon.
    """
    periods = earlier.account.coverage.filter(evidence=earlier.evidence_id, source=Source.BOOKS)
    covered = periods.order_by("end").last()
    if (
        covered
        and earlier.period_start
        and earlier.period_end
        and covered.end < (end := min(earlier.period_end, at))
    ):
        start = min(earlier.period_start, end)
        cover_books(earlier.account, earlier.evidence, start, end)
        period = msgspec.to_builtins({"period_start": start, "period_end": end})
        earlier.documents = [
            one | period if one["kind"] == "books" else one for one in earlier.documents
        ]
        earlier.save(update_fields=["documents"])
        _audit("extended", actor, earlier, **period)
    return earlier


def _restart(upload: Upload, actor: Actor, state: str) -> None:
    upload.state = state
    upload.requested_at = timezone.now()
    upload.attempts = upload.rows_read = 0
    upload.documents, upload.problems, upload.headers = [], [], []
    upload.hands = sorted({*upload.hands, *hands(actor)})
    upload.save()
    _start(upload, actor)


def _start(upload: Upload, actor: Actor) -> None:
    """Read a small file now, and leave a large file to a worker.

    Even a small file waits if another is waiting, so that a correction cannot overtake the file
    that it corrects.
    """
    others = waiting_uploads(upload.account).exclude(pk=upload.pk)
    if upload.size_bytes <= SMALL_BYTES and not others.exists():
        with suppress(_NotSmall):
            process(upload, actor, _stay_small)
    if upload.pending:
        wake(upload.account, JOB)


def _stay_small(rows_read: int) -> None:
    if rows_read >= SMALL_ROWS:
        raise _NotSmall


def _raise_refusal(upload: Upload, **details: Any) -> None:
    if upload.state == State.REFUSED:
        message = "; ".join(problem["text"] for problem in upload.problems[:3])
        raise BadInput(
            "file_refused",
            message,
            problems=upload.problems,
            headers=upload.headers,
            **details,
        )


def _moments(period: Period, options: Options) -> tuple[datetime | None, datetime | None]:
    first, last = period
    if first is None and last is None:
        return None, None
    if first is None or last is None:
        raise BadInput(
            "invalid_period",
            "Give both the start and the end of the period, or neither.",
        )
    zone = ZoneInfo(options["time_zone"])
    start, end = (
        moment if isinstance(moment, datetime) else datetime.combine(moment, clock)
        for moment, clock in ((first, time.min), (last, time.max))
    )
    start, end = (
        moment if moment.tzinfo else moment.replace(tzinfo=zone) for moment in (start, end)
    )
    if not 1970 <= start.year <= end.year < 9999 or start > end:
        raise BadInput(
            "invalid_period",
            "The period must start in 1970 or later, and end after it starts.",
        )
    return start, end


def _audit(action: str, actor: Actor, upload: Upload, **after: Any) -> None:
    subject = f"import:{upload.pk}"
    audit.record(
        f"import.{action}",
        actor=actor,
        subject=subject,
        account=upload.account,
        after=after or None,
    )
