"""Storing the firm's books.

Rows are only added: a correction or a withdrawal changes which of them are current.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from functools import cache
from typing import Any

from django.db import transaction
from django.db.models import Exists, Max, Min, OuterRef, Q

from accounts.access import SERVICE, Actor
from accounts.locks import Lock, lock
from accounts.models import Account
from accounts.second_person import hands
from kraken_gateway.names import Names
from settlement.db import analyze_after, execute, fetch, stage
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
_COLUMNS = """line int, ref text COLLATE "C", trade_id text COLLATE "C", order_id text COLLATE "C", time timestamptz,
    day_end timestamptz, symbol text, market text COLLATE "C", side text, quantity numeric, price numeric,
    amount numeric, fee numeric, fee_asset text"""
_NAMES = ", ".join(column.split()[0] for column in _COLUMNS.split(","))
_CONTENT = (
    "time, trade_id, order_id, day_end, market, side, quantity, price, amount, fee, fee_asset"
)
# Repeats are numbered by content, so that sorting a file another way changes nothing.
_KEYED = f"""SELECT CASE row_number() OVER repeats WHEN 1 THEN '' ELSE row_number() OVER repeats::text END
        || identity AS key, {_NAMES}
    FROM (SELECT *, CASE WHEN ref <> '' THEN 'ref:' || ref WHEN trade_id <> '' THEN 'id:' || trade_id
        ELSE 'row:' || md5(ROW(order_id, extract(epoch FROM time), day_end IS NULL, market, side, trim_scale(quantity),
            trim_scale(price), trim_scale(amount), trim_scale(fee), fee_asset)::text) END AS identity FROM staged_book
    ) identified WINDOW repeats AS (PARTITION BY identity ORDER BY {_CONTENT} ROWS UNBOUNDED PRECEDING)"""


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
    """`zone` tells when a day ends, for rows that give a date alone."""
    read = stage("staged_book", _COLUMNS, _staged(rows, names_for(account), zone))
    lock(account, Lock.BOOKS)
    old, new = (
        ", ".join(f"{side}.{name}" for name in _CONTENT.split(", ")) for side in ("old", "new")
    )
    held = (
        "SELECT * FROM imports_bookrow WHERE account_id = %(account)s AND current AND key = new.key"
    )
    if read <= MAX_KEYS:
        held += " LIMIT 1"  # keeps a small file to index look-ups, however large the books are
    execute("SET LOCAL work_mem = '128MB'")
    [(added, corrected, corrected_files, keys)] = fetch(
        f"""WITH compared AS (
            SELECT new.*, old.id AS old_id, ({old}) IS NOT DISTINCT FROM ({new}) AS same FROM ({_KEYED}) new
            LEFT JOIN LATERAL ({held}) old ON true
        ), retired AS (
            UPDATE imports_bookrow SET current = false
            WHERE id = ANY(ARRAY(SELECT old_id FROM compared WHERE NOT same AND old_id IS NOT NULL))
            RETURNING evidence_id
        ), added AS (
            INSERT INTO imports_bookrow (account_id, evidence_id, key, {_NAMES})
            SELECT %(account)s, %(evidence)s, key, {_NAMES} FROM compared WHERE NOT same
            ORDER BY line -- also ends the comparing before the table starts to grow under it
            RETURNING id, key
        ), holdings AS (
            INSERT INTO imports_holding (account_id, evidence_id, first_row, last_row)
            SELECT %(account)s, %(evidence)s, min(id), max(id) FROM (
                SELECT id, id - row_number() OVER (ORDER BY id) AS run
                FROM (SELECT id FROM added UNION ALL SELECT old_id FROM compared WHERE same) stated
            ) numbered GROUP BY run
        ) SELECT count(*), (SELECT count(*) FROM retired), ARRAY(SELECT DISTINCT evidence_id FROM retired),
            ARRAY(SELECT key FROM added LIMIT {MAX_KEYS + 1})
        FROM added""",
        {"account": account.pk, "evidence": evidence.pk},
    )
    analyze_after(added, "imports_bookrow")
    _count(account, added - corrected)
    record_changes(account, Change.Topic.BOOK, keys)
    if added:
        _log_import(evidence, corrected_files)
    [(first_time, last_time, *stated)] = fetch(
        """SELECT min(time), max(coalesce(day_end, time)),
            count(price), count(amount), count(fee), count(nullif(fee_asset, '')) FROM staged_book""",
    )
    blank = tuple(
        figure for figure, count in zip(FIGURES, stated, strict=True) if read and not count
    )
    return LoadedBooks(read, added, 0, first_time, last_time, corrected, blank)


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
    [(gained, keys)] = fetch(
        f"""WITH held AS NOT MATERIALIZED (
            SELECT key, book.id, holding.id AS holding, holding.evidence_id FROM imports_holding holding
            JOIN imports_bookrow book ON book.id BETWEEN first_row AND last_row WHERE holding.account_id = %(account)s
        ), affected AS (SELECT DISTINCT key FROM held WHERE evidence_id = %(evidence)s),
        standing AS (
            SELECT DISTINCT ON (key) key, id FROM held JOIN affected USING (key)
            WHERE evidence_id <> %(evidence)s ORDER BY key, holding DESC
        ), flipped AS (
            UPDATE imports_bookrow book SET current = NOT current FROM affected LEFT JOIN standing USING (key)
            WHERE account_id = %(account)s AND book.key = affected.key
                AND current <> (book.id IS NOT DISTINCT FROM standing.id)
            RETURNING book.key, current
        ) SELECT count(*) FILTER (WHERE current) - count(*) FILTER (WHERE NOT current),
            ARRAY(SELECT key FROM affected LIMIT {MAX_KEYS + 1}) FROM flipped""",
        {"account": account.pk, "evidence": evidence.pk},
    )
    Holding.objects.filter(evidence=evidence).delete()
    _count(account, gained)
    # a break may have closed on a version that is no longer current
    record_changes(account, Change.Topic.BOOK, keys)
    for coverage in account.coverage.filter(evidence=evidence, source=Source.BOOKS):
        coverage.delete()
        _note_uncovered(account, coverage.start, coverage.end)


def rows_stated_by(evidence_id: int) -> Exists:
    """A filter on book rows."""
    runs = Holding.objects.filter(evidence=evidence_id)
    return Exists(runs.filter(first_row__lte=OuterRef("pk"), last_row__gte=OuterRef("pk")))


def rows_with_ref(account: Account, ref: str) -> Q:
    """A filter on book rows, which are indexed by key and not by ref."""
    keys = keys_of(ref, USUAL_REPEATS)
    return Q(ref=ref) if account.book_rows.filter(key=keys[-1]).exists() else Q(key__in=keys)


def keys_of(ref: str, repeats: int) -> list[str]:
    """A ref that a file repeats has numbered keys."""
    return [f"ref:{ref}", *(f"{number}ref:{ref}" for number in range(2, repeats + 1))]


def _staged(
    rows: Iterable[readers.BookRow],
    names: Names,
    zone: tzinfo,
) -> Iterator[tuple[Any, ...]]:
    market, asset = cache(names.market), cache(names.asset)
    rest_of_day = timedelta(days=1, microseconds=-1)
    for r in rows:
        day_end = r.time.astimezone(zone) + rest_of_day if r.time_is_date else None
        yield (
            r.line,
            r.ref,
            r.trade_id,
            r.order_id,
            r.time,
            day_end,
            r.symbol,
            market(r.symbol),
            r.side,
            r.quantity,
            r.price,
            r.amount,
            r.fee,
            asset(r.fee_asset),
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
        """INSERT INTO imports_bookcount AS counted (account_id, rows) VALUES (%(account)s, %(gained)s)
        ON CONFLICT (account_id) DO UPDATE SET rows = counted.rows + excluded.rows""",
        {"account": account.pk, "gained": gained},
    )


def _note_uncovered(account: Account, start: datetime, end: datetime) -> None:
    """Have the checks look again at the parts of this period that no other file covers."""
    parts = fetch(
        """SELECT lower(part), upper(part) FROM unnest(multirange(tstzrange(%(start)s, %(end)s, '[]')) - (
            SELECT coalesce(range_agg(tstzrange(start, "end", '[]')), '{}') FROM mirror_coverage
            WHERE account_id = %(account)s AND source = 'books'
        )) part""",
        {"account": account.pk, "start": start, "end": end},
    )
    record_changes(
        account,
        Change.Topic.BOOK,
        [f"{PERIOD}[{low.isoformat()},{high.isoformat()}]" for low, high in parts],
    )
