"""Column types and SQL helpers that the apps share."""

from collections.abc import Callable, Generator, Iterable, Sequence
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from django.db import connection, models
from django.db.models.expressions import RawSQL

from accounts.models import Account

Params = dict[str, Any]
T = TypeVar("T")
Row = TypeVar("Row", bound=NamedTuple)

if TYPE_CHECKING:
    AmountField = models.DecimalField
else:

    class AmountField(models.Field):
        """NUMERIC with no fixed scale, so a figure keeps the decimals that Kraken gave it."""

        def db_type(self, connection: object) -> str:
            return "numeric"

        def get_prep_value(self, value: Decimal | int | str | None) -> Decimal | None:
            if isinstance(value, float):
                raise TypeError("An amount cannot be a float.")
            return None if value is None else Decimal(value)


def bulk_key(to: Any, **options: Any) -> Any:
    """A foreign key with no constraint and no index, for a table of millions of rows.

    Checking the key row by row would double the cost of a load.
    """
    return models.ForeignKey(to, models.DO_NOTHING, db_constraint=False, db_index=False, **options)


def plain(amount: Decimal) -> str:
    """The amount as text, never in E notation and never a negative zero."""
    return format(amount if amount else abs(amount), "f")


def execute(sql: str, params: Params | Sequence[Any] | None = None) -> int:
    with connection.cursor() as cursor:
        cursor.execute(sql, params)
        return int(cursor.rowcount)


def fetch(sql: str, params: Params | None = None) -> list[tuple[Any, ...]]:
    with connection.cursor() as cursor:
        cursor.execute(sql, params)
        return list(cursor.fetchall())


def sql_file(beside: str, name: str) -> str:
    """The statement in `sql/NAME.sql`, in the folder of the module whose `__file__` is `beside`.

    Lines of comment are left out, because psycopg would take a percent sign there for a parameter.
    """
    lines = (Path(beside).parent / "sql" / f"{name}.sql").read_text(encoding="utf-8").splitlines()
    return "\n".join(line for line in lines if not line.lstrip().startswith("--"))


def fetch_as(row_type: type[Row], sql: str, params: Params | None = None) -> list[Row]:
    """Rows as named tuples. The statement's columns must have the names of the fields, in order."""
    with connection.cursor() as cursor:
        cursor.execute(sql, params)
        _require_columns(row_type, cursor.description)
        return list(map(row_type._make, cursor.fetchall()))


def stream_as(row_type: type[Row], sql: str, params: Params) -> Generator[Row, None, None]:
    """As `fetch_as`, from a server-side cursor, for results that may not fit in memory."""
    with connection.chunked_cursor() as cursor:
        cursor.execute(sql, params)
        while rows := cursor.fetchmany(5000):
            _require_columns(row_type, cursor.description)
            yield from map(row_type._make, rows)


def _require_columns(row_type: type[Row], description: Sequence[Any]) -> None:
    columns = tuple(column.name for column in description)
    if columns != row_type._fields:
        raise TypeError(f"{row_type.__name__} has {row_type._fields}, but the SQL gives {columns}.")


def fetch_during(
    work: Callable[[], T],
    sql: str,
    params: Params,
) -> tuple[T, list[tuple[Any, ...]]]:
    """Do the work while PostgreSQL runs the statement. The work must not use the database."""
    with connection.cursor() as cursor, connection.wrap_database_errors:
        with connection.connection.pipeline():
            cursor.execute(sql, params)
            done = work()
        return done, list(cursor.fetchall())


def stream(sql: str, params: Params) -> Generator[tuple[Any, ...], None, None]:
    """Rows from a server-side cursor, for results that may not fit in memory."""
    with connection.chunked_cursor() as cursor:
        cursor.execute(sql, params)
        while rows := cursor.fetchmany(5000):
            yield from rows


def latest_ids(table: str, account: Account, keys: Sequence[str], newest_first: str) -> RawSQL:
    """The newest row for each value of the keys.

    It hops along an index, where DISTINCT ON reads the whole history.
    """
    names, previous = ", ".join(keys), ", ".join(f"latest.{key}" for key in keys)
    rows = f"SELECT id, {names} FROM {table} WHERE account_id = %s"
    first = f"ORDER BY {names}, {newest_first} LIMIT 1"
    return RawSQL(
        f"""WITH RECURSIVE latest AS (({rows} {first}) UNION ALL
            SELECT following.*
            FROM latest, LATERAL ({rows} AND ({names}) > ({previous}) {first}) following
        ) SELECT id FROM latest""",
        [account.pk, account.pk],
    )


def stage(table: str, columns: str, rows: Iterable[Sequence[Any]]) -> int:
    """COPY rows into an emptied temporary table, which keeps them until the transaction ends."""
    execute(
        (
            f"CREATE TEMP TABLE IF NOT EXISTS {table} ({columns}) ON COMMIT DELETE ROWS;"
            f" TRUNCATE {table}"
        ),
    )
    count = copy_rows(table, rows)
    analyze_after(count, table)
    return count


def copy_rows(table: str, rows: Iterable[Sequence[Any]]) -> int:
    """The connection is busy throughout, so `rows` must not use the database."""
    count = 0
    with (
        connection.cursor() as cursor,
        connection.wrap_database_errors,
        cursor.copy(f"COPY {table} FROM STDIN") as copy,
    ):
        for row in rows:
            copy.write_row(row)
            count += 1
    return count


def analyze_after(rows_added: int, table: str) -> None:
    """Refresh the table's statistics after a large load.

    The planner needs them for the next query, which comes sooner than autovacuum.
    """
    if rows_added >= 2000:
        execute(f"ANALYZE {table}")


def analyze_if_misjudged(account: Account, table: str) -> None:
    """Refresh the table's statistics if the planner expects far too few rows for the account.

    A new account's rows can come in too slowly to set off autovacuum. The planner then takes the
    account to have a single row.
    """
    rows, params = f"SELECT FROM {table} WHERE account_id = %(account)s", {"account": account.pk}
    [([plan],)] = fetch(f"EXPLAIN (FORMAT JSON) {rows}", params)
    expected = int(plan["Plan"]["Plan Rows"])
    if expected < 1000 and fetch(f"{rows} OFFSET {max(10 * expected, 500)} LIMIT 1", params):
        execute(f"ANALYZE (SKIP_LOCKED) {table}")
