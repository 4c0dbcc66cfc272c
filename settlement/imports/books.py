"""Storing the firm's books.

Rows are only added. A correction or a withdrawal changes which of them are current.

A row's key says which rows in different files are versions of the same booking. The key is made
from the best identity that the row has:

    The row has                          Its key
    the firm's own ref, B-17             ref:B-17
    no ref, but the trade id T-9         id:T-9
    neither                              row: and a digest of the row's content
    a ref that its file repeats          ref:B-17, then 2ref:B-17, 3ref:B-17 and so on

Repeats of the other two kinds are numbered in the same way. If a later file has B-17 with another
price, that row becomes the current version of ref:B-17. If it has B-17 unchanged, nothing is added.
A row with neither id gets a new key when its content changes, so it can be corrected only by
withdrawing its file.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from functools import cache
from typing import Any, NamedTuple

from django.db import transaction
from django.db.models import Exists, Max, Min, OuterRef, Q

from accounts.access import SERVICE, Actor
from accounts.locks import Lock, lock
from accounts.models import Account
from accounts.second_person import hands
from kraken_gateway.names import Names
from settlement.db import analyze_after, execute, fetch, fetch_as, sql_file, stage
from settlement.imports import readers
from settlement.imports.choices import hands_behind_rereading
from settlement.imports.models import BookChange, Holding, Upload
from settlement.imports.options import FIGURES
from settlement.mirror.changes import MAX_KEYS, record_changes
from settlement.mirror.loader import Loaded
from settlement.mirror.models import Change, Coverage, Evidence, Source
from settlement.mirror.reference import names_for

PERIOD = "period:"  # starts the key of a change to what the books cover; no row's key starts so
USUAL_REPEATS = 50  # of one ref
_COLUMNS = """
    line int, ref text COLLATE "C", trade_id text COLLATE "C", order_id text COLLATE "C",
    time timestamptz, day_end timestamptz, symbol text, market text COLLATE "C", side text,
    quantity numeric, price numeric, amount numeric, fee numeric, fee_asset text
"""
_STORE = sql_file(__file__, "store_books")
_SUMMARISE = sql_file(__file__, "summarise_books")
_UNCOVERED_PERIODS = sql_file(__file__, "uncovered_periods")
_WITHDRAW = sql_file(__file__, "withdraw_books")


class _Stored(NamedTuple):
    added: int
    corrected: int
    corrected_files: list[int]
    keys: list[str]


class _Summary(NamedTuple):
    first_time: datetime | None
    last_time: datetime | None
    price: int
    amount: int
    fee: int
    fee_asset: int


@dataclass(frozen=True)
class LoadedBooks(Loaded):
    corrected: int = 0  # counted in `added` too
    blank: tuple[str, ...] = ()  # the optional figures that no row states


@transaction.atomic
def store_books(
    account: Account,
    rows: Iterable[readers.BookRow],
    evidence: Evidence,
    zone: tzinfo = UTC,
) -> LoadedBooks:
    """Store a file's rows. `zone` says when a day ends, for rows that give only a date."""
    read = stage("staged_book", _COLUMNS, _staged(rows, names_for(account), zone))
    lock(account, Lock.BOOKS)
    execute("SET LOCAL work_mem = '128MB'")
    [stored] = fetch_as(
        _Stored,
        _STORE.format(one_per_key="LIMIT 1" if read <= MAX_KEYS else ""),
        {"account": account.pk, "evidence": evidence.pk, "limit": MAX_KEYS + 1},
    )
    analyze_after(stored.added, "imports_bookrow")
    _count(account, stored.added - stored.corrected)
    record_changes(account, Change.Topic.BOOK, stored.keys)
    if stored.added:
        _log_import(evidence, stored.corrected_files)
    [summary] = fetch_as(_Summary, _SUMMARISE)
    blank = tuple(figure for figure in FIGURES if read and not getattr(summary, figure))
    return LoadedBooks(
        read,
        stored.added,
        0,
        summary.first_time,
        summary.last_time,
        corrected=stored.corrected,
        blank=blank,
    )


@transaction.atomic
def cover_books(account: Account, evidence: Evidence, start: datetime, end: datetime) -> None:
    """Record that the books are whole for this period."""
    lock(account, Lock.BOOKS)
    _note_uncovered(account, start, end)
    Coverage.objects.create(
        account=account,
        evidence=evidence,
        source=Source.BOOKS,
        start=start,
        end=end,
    )


@transaction.atomic
def withdraw_books(account: Account, evidence: Evidence, actor: Actor = SERVICE) -> None:
    """Leave the books as the other files state them."""
    lock(account, Lock.BOOKS)
    _log_withdrawal(account, evidence, actor)
    params = {"account": account.pk, "evidence": evidence.pk, "limit": MAX_KEYS + 1}
    [(gained, keys)] = fetch(_WITHDRAW, params)
    Holding.objects.filter(evidence=evidence).delete()
    _count(account, gained)
    # All of the file's rows are checked again, because a break may have closed on a version that
    # was no longer current.
    record_changes(account, Change.Topic.BOOK, keys)
    for coverage in account.coverage.filter(evidence=evidence, source=Source.BOOKS):
        coverage.delete()
        _note_uncovered(account, coverage.start, coverage.end)


def rows_stated_by(evidence_id: int) -> Exists:
    """A filter for the book rows that a file states."""
    runs = Holding.objects.filter(evidence=evidence_id)
    return Exists(runs.filter(first_row__lte=OuterRef("pk"), last_row__gte=OuterRef("pk")))


def rows_with_ref(account: Account, ref: str) -> Q:
    """A filter for the book rows with a ref. It uses their keys if it can, which are indexed."""
    keys = keys_of(ref, USUAL_REPEATS)
    return Q(ref=ref) if account.book_rows.filter(key=keys[-1]).exists() else Q(key__in=keys)


def keys_of(ref: str, repeats: int) -> list[str]:
    """The keys that rows with this ref have, if a file gives the ref up to `repeats` times."""
    return [f"ref:{ref}", *(f"{number}ref:{ref}" for number in range(2, repeats + 1))]


def _staged(
    rows: Iterable[readers.BookRow],
    names: Names,
    zone: tzinfo,
) -> Iterator[tuple[Any, ...]]:
    market, asset = cache(names.market), cache(names.asset)
    rest_of_day = timedelta(days=1, microseconds=-1)
    for row in rows:
        day_end = row.time.astimezone(zone) + rest_of_day if row.time_is_date else None
        yield (
            row.line,
            row.ref,
            row.trade_id,
            row.order_id,
            row.time,
            day_end,
            row.symbol,
            market(row.symbol),
            row.side,
            row.quantity,
            row.price,
            row.amount,
            row.fee,
            asset(row.fee_asset),
        )


def _log_import(evidence: Evidence, corrected_files: list[int]) -> None:
    if upload := Upload.objects.filter(evidence=evidence).first():
        BookChange.objects.create(
            account=upload.account,
            action=BookChange.Action.IMPORTED,
            actor=upload.uploaded_by,
            hands=sorted({*upload.hands, *hands_behind_rereading(upload, corrected_files)}),
            text=(
                f"Import {upload.pk} ({upload.name}) was sent by"
                f" {upload.uploaded_by or 'the service'}."
            ),
            evidence=evidence,
        )


def _log_withdrawal(account: Account, evidence: Evidence, actor: Actor) -> None:
    upload = Upload.objects.get(evidence=evidence)
    covered = account.coverage.filter(evidence=evidence, source=Source.BOOKS)
    runs = (
        Holding.objects.filter(evidence=evidence)
        .order_by("first_row")
        .values_list("first_row", "last_row")
    )
    reason = f" The reason given: {upload.withdrawal_reason}" if upload.withdrawal_reason else ""
    BookChange.objects.create(
        account=account,
        action=BookChange.Action.WITHDRAWN,
        actor=actor.name,
        hands=hands(actor),
        text=(
            f"Import {upload.pk} ({upload.name}) was withdrawn by"
            f" {actor.name or 'the service'}.{reason}"
        ),
        evidence=evidence,
        runs=list(runs),
        **covered.aggregate(period_start=Min("start"), period_end=Max("end")),
    )


def _count(account: Account, gained: int) -> None:
    execute(
        """INSERT INTO imports_bookcount AS counted (account_id, rows)
        VALUES (%(account)s, %(gained)s)
        ON CONFLICT (account_id) DO UPDATE SET rows = counted.rows + excluded.rows""",
        {"account": account.pk, "gained": gained},
    )


def _note_uncovered(account: Account, start: datetime, end: datetime) -> None:
    """Have the checks look again at the parts of this period that no other file covers."""
    parts = fetch(_UNCOVERED_PERIODS, {"account": account.pk, "start": start, "end": end})
    record_changes(
        account,
        Change.Topic.BOOK,
        [f"{PERIOD}[{low.isoformat()},{high.isoformat()}]" for low, high in parts],
    )
