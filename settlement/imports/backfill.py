"""Backfilling a long history from Kraken's export calls, then handing over to polling.

Polling goes on reading pages in the meantime, so a failure here costs only time.
"""

import hashlib
from datetime import datetime, timedelta
from functools import partial
from itertools import islice
from pathlib import Path
from tempfile import NamedTemporaryFile

from django.db import transaction
from django.utils import timezone

from accounts.models import Account
from kraken_gateway.errors import KeyRejected, OutcomeUnknown, Refused
from kraken_gateway.records import Export
from settlement.imports.readers import FileRefused, read_file
from settlement.jobs.queue import wake
from settlement.mirror.connection import Kraken
from settlement.mirror.feeds import close_window
from settlement.mirror.loader import store_entries, store_trades
from settlement.mirror.models import Backfill, Evidence, Feed, Source

LONG_HISTORY_ROWS = 200  # paging has found this many, and is not done
MAX_FAILURES = 5
ROWS_PER_COMMIT = 20_000
EVIDENCE_PART_BYTES = 8 << 20
_REPORTS = {Source.LEDGER.value: "ledgers", Source.SPOT_TRADES.value: "trades"}
State = Backfill.State


def backfill(account: Account) -> datetime | None:
    # an export covers the default wallet only
    feeds = account.feeds.filter(source__in=_REPORTS, wallet="")
    for feed in feeds.filter(complete_until=None, backfill=None).exclude(cursor=None):
        rows = (
            account.ledger_entries
            if feed.source == Source.LEDGER
            else account.trades.filter(source="spot")
        )
        if rows.all()[LONG_HISTORY_ROWS - 1 :].exists():
            Backfill.objects.create(feed=feed, until=timezone.now().replace(microsecond=0))
    unfinished = Backfill.objects.filter(feed__in=feeds).exclude(
        state__in=[State.DONE, State.PAGING],
    )
    for one in unfinished.select_related("feed"):
        _attempt(account, one)
    all_read = feeds.exclude(complete_until=None).count() == len(_REPORTS)
    settled = all_read and not unfinished.exists()
    return timezone.now() + timedelta(days=1) if settled else None


def _attempt(account: Account, one: Backfill) -> None:
    try:
        with Kraken(account) as kraken:
            # An export moves no money and a second one does no harm, so it needs no instruction.
            kraken.key_lease.before_write = lambda: None
            _advance(account, kraken, one)
    except KeyRejected:
        raise
    except (Refused, FileRefused, OutcomeUnknown) as error:
        one.failures += 1
        one.detail = str(error)[:1000]
        if not isinstance(error, OutcomeUnknown) or one.failures >= MAX_FAILURES:
            one.state = State.PAGING
        one.save()


def _advance(account: Account, kraken: Kraken, one: Backfill) -> None:
    report = _REPORTS[one.feed.source]
    # Found again by its description, in case the reply that named it was lost.
    description = f"primerecon backfill {one.until:%Y%m%d%H%M%S}"
    export = next(
        (row for row in kraken.export_status(report).value if row.description == description),
        None,
    )
    if export is None and one.feed.complete_until is None:
        one.export_id = kraken.add_export(
            report,
            start=None,
            end=one.until,
            description=description,
        ).value
        one.state = State.WAITING
    elif export is None:
        one.state = State.DONE
    elif one.feed.complete_until is not None:  # by this export or by paging
        kraken.remove_export(export.export_id, finished=export.status == "processed")
        one.state, one.detail = State.DONE, ""
    elif export.status == "processed":
        _load(account, kraken, one, export)
    one.save()


def _load(account: Account, kraken: Kraken, one: Backfill, export: Export) -> None:
    with NamedTemporaryFile() as file:
        kraken.retrieve_export(export.export_id, file.file)  # type: ignore[arg-type]
        file.flush()
        evidence = _keep(account, Path(file.name), export)
        one.state, one.export_id, one.rows = State.LOADING, export.export_id, 0
        store = store_entries if one.feed.source == Source.LEDGER else store_trades
        for document in read_file(Path(file.name), name=f"export {export.export_id}"):
            if document.kind != one.feed.source:
                raise Refused(f"The export holds {document.kind}, not {one.feed.source}.")
            while rows := list(islice(document.rows, ROWS_PER_COMMIT)):
                one.rows += store(account, rows, evidence).read
                one.save()
    if one.rows < LONG_HISTORY_ROWS:
        raise Refused("The export holds fewer rows than paging has already found.")
    with transaction.atomic():
        feed = Feed.objects.select_for_update().get(pk=one.feed_id)
        if feed.complete_until is None:
            close_window(feed, min(one.until, export.data_end or one.until))
        wake(account, f"mirror.{feed.source}", "imports.backfill")


def _keep(account: Account, path: Path, export: Export) -> Evidence:
    """Keep the export as evidence, in parts, so that a large ZIP is never in memory whole.

    Returns the first part, which the export's rows point to.
    """
    kept = []
    with path.open("rb") as file:
        for number, part in enumerate(iter(partial(file.read, EVIDENCE_PART_BYTES), b""), start=1):
            kept.append(
                Evidence.objects.create(
                    account=account,
                    origin=f"RetrieveExport {export.export_id} part {number}",
                    sha256=hashlib.sha256(part).hexdigest(),
                    body=part,
                    received_at=timezone.now(),
                ).pk,
            )
    return Evidence.objects.defer("body").get(pk=kept[0])
