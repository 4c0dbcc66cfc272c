"""The service's side of each measurement, and the bare SQL that it is held against.

Each gives its seconds.
"""

import csv
import io
from collections import defaultdict
from collections.abc import Iterable
from datetime import datetime
from decimal import Decimal
from itertools import islice
from pathlib import Path
from statistics import median

from django.db import connection
from django.utils import timezone

from accounts.access import SERVICE
from accounts.models import Account
from benchmarks.children import expect, seconds
from benchmarks.dataset import BOOK_HEADER, SPAN, Dataset, Row, rows_of
from kraken_gateway import records
from settlement.batches.models import Batch, Leg
from settlement.batches.proof import prove
from settlement.batches.store import store_saved
from settlement.db import execute, fetch
from settlement.imports.readers import read_file
from settlement.imports.uploads import upload_file
from settlement.imports.worker import process_next
from settlement.mirror.models import Evidence
from settlement.reconcile.models import Break
from settlement.reconcile.run import reconcile

SLUG = "firm"
CHANGED_ROWS = 100
BATCH_TRADES = 100_000
REPEATS = 7


def firm() -> Account:
    return Account.objects.get_or_create(slug=SLUG, defaults={"name": "Benchmark firm"})[0]


def read_only(path: Path) -> float:
    return seconds(
        lambda: [sum(1 for _ in document.rows) for document in read_file(path, name=path.name)],
    )


def import_file(data: Dataset, path: Path, repeat: bool = False) -> float:
    """The upload and the worker's job.

    A repeat states another period, or it would be known by its digest alone.
    """
    account, period = firm(), (data.start, data.start + SPAN * (1.001 if repeat else 1))

    def upload() -> None:
        with path.open("rb") as file:
            upload_file(actor=SERVICE, account=account, file=file, name=path.name, period=period)
        process_next(account)

    elapsed = seconds(upload)
    [document] = account.uploads.latest("id").documents
    with path.open("rb") as file:
        rows = sum(1 for _ in file) - 1
    expect(
        f"rows and new rows of {path.name}",
        (document["rows"], document["new"]),
        (rows, 0 if repeat else rows),
    )
    return elapsed


def raw_copy(table: str, dump: Path) -> float:
    """The table's own rows, already in COPY's format, into an empty table with the same indexes."""
    columns = connection.introspection.get_table_description(connection.cursor(), table)
    names = ", ".join(f'"{column.name}"' for column in columns if column.name != "id")
    with connection.cursor() as cursor, dump.open("w+b") as file:
        with cursor.copy(f"COPY (SELECT {names} FROM {table} ORDER BY id) TO STDOUT") as rows:
            file.writelines(rows)
        file.seek(0)
        execute(f"CREATE TABLE raw (LIKE {table} INCLUDING ALL); CHECKPOINT")

        def load() -> None:
            with cursor.copy(f"COPY raw ({names}) FROM STDIN") as copy:
                while block := file.read(1 << 16):
                    copy.write(block)

        elapsed = seconds(load)
    expect("rows copied", fetch("SELECT count(*) FROM raw"), fetch(f"SELECT count(*) FROM {table}"))
    execute("DROP TABLE raw")
    dump.unlink()
    return elapsed


def full_match(data: Dataset) -> float:
    """From no breaks, so that every run stores and explains them all."""
    execute("TRUNCATE reconcile_break, reconcile_run CASCADE")
    account = firm()
    elapsed = seconds(lambda: reconcile(account, full=True))
    _expect_breaks(account, data)
    return elapsed


def recheck(data: Dataset) -> float:
    """Rows from all over the books are spoiled, then put right, by turns.

    Only the run of the checks is timed.
    """
    account, times, known = firm(), [], {trade_id for _, trade_id in data.planted}
    sound = (row for row in rows_of(data.books) if row["trade_id"] not in known)
    rows = list(islice(sound, 0, None, data.size // (CHANGED_ROWS + 1)))[:CHANGED_ROWS]
    for turn in range(1, REPEATS):
        spoiled = turn % 2 == 1
        changed = (
            [row | {"fee": str(Decimal(row["fee"]) + turn)} for row in rows] if spoiled else rows
        )
        upload_rows(account, changed, period=(data.start, data.start + SPAN * (1 - turn / 1000)))
        times.append(seconds(lambda: reconcile(account)))
        _expect_breaks(account, data, *(row["trade_id"] for row in rows if spoiled))
    return median(times)


def prove_batch(data: Dataset) -> tuple[float, float]:
    """Our proof, and a GROUP BY that is handed the same trades as one range of time."""
    count = min(BATCH_TRADES, data.size)
    batch = make_batch(firm(), islice(rows_of(data.trades), count))
    execute("VACUUM ANALYZE batches_batchtrade")
    bare = """SELECT count(*), symbol, side, sum(quantity), sum(amount), sum(fee) FROM mirror_trade
        WHERE account_id = %(account)s AND executed_at < %(until)s GROUP BY symbol, side"""
    params = {"account": batch.account_id, "until": batch.created_at}
    expect("trades summed", sum(row[0] for row in fetch(bare, params)), count)
    pairs = [
        (seconds(lambda: prove(batch)), seconds(lambda: fetch(bare, params)))
        for _ in range(REPEATS)
    ]
    expect("the legs' proofs", {leg.proof for leg in batch.legs.all()}, {Leg.Proof.PROVEN})
    return median(ours for ours, _ in pairs), median(theirs for _, theirs in pairs)


def make_batch(account: Account, trades: Iterable[Row], status: str = "completed") -> Batch:
    """A batch as Kraken would make it, with legs that are netted here and not by the service."""
    net: defaultdict[str, Decimal] = defaultdict(Decimal)
    trade_ids, last_time = [], ""
    for trade in trades:
        (base, quote), sign = trade["pair"].split("/"), 1 if trade["type"] == "buy" else -1
        net[base] += sign * Decimal(trade["vol"])
        net[quote] -= sign * Decimal(trade["cost"]) + Decimal(trade["fee"])
        trade_ids.append(trade["txid"])
        last_time = trade["time"]
    legs = tuple(
        records.Leg(
            asset=asset,
            amount=abs(amount),
            direction="incoming" if amount > 0 else "outgoing",
            status="settled" if status == "completed" else "unsettled",
            can_settle=status != "completed",
        )
        for asset, amount in net.items()
    )
    record = records.Batch(
        batch_id=f"batch-{account.batches.count()}",
        asset_kind="currency",
        status=status,
        confirmed=True,
        created_at=datetime.fromisoformat(f"{last_time}001Z"),
        updated_at=None,
        trade_count=len(trade_ids),
        legs=legs,
        trade_ids=tuple(trade_ids),
    )
    store_saved(account, record, evidence(account))
    return account.batches.get(kraken_id=record.batch_id)


def evidence(account: Account) -> Evidence:
    return Evidence.objects.create(
        account=account,
        origin="benchmark",
        body=b"",
        received_at=timezone.now(),
    )


def upload_rows(account: Account, rows: Iterable[Row], period: tuple[datetime, datetime]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, BOOK_HEADER)
    writer.writeheader()
    writer.writerows(rows)
    upload_file(
        actor=SERVICE,
        account=account,
        file=io.BytesIO(text.getvalue().encode()),
        name="b.csv",
        period=period,
    )


def _expect_breaks(account: Account, data: Dataset, *mismatched: str) -> None:
    wanted = sorted([*data.planted, *(("book_mismatch", trade_id) for trade_id in mismatched)])
    opened = account.breaks.filter(status=Break.Status.OPEN)
    found = [
        (kind, next(ref for ref in refs if "-" in ref))
        for kind, refs in opened.values_list("kind", "refs")
    ]
    expect("breaks", sorted(found), wanted)
    expect("breaks not yet assessed", opened.filter(cause="").count(), 0)
