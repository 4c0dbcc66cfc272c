"""Connections to a PostgreSQL server, and databases on it that last as long as one command."""

import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any
from urllib.parse import parse_qsl, quote, urlencode, urlsplit

import psycopg
from psycopg import sql

from primerecon.runtime.failure import Failure, first_line

Connection = psycopg.Connection[tuple[Any, ...]]

CONNECT_TIMEOUT_SECONDS = 10
THROWAWAY_PREFIX = "primerecon_scratch_"
THROWAWAY_NAME = re.compile(rf"(?:test_)?({THROWAWAY_PREFIX}[0-9a-f]{{16}})(?:_gw\d+)?")


def connect(url: str) -> Connection:
    try:
        if not url.startswith(("postgres://", "postgresql://")):
            raise psycopg.ProgrammingError
        return psycopg.connect(url, autocommit=True, connect_timeout=CONNECT_TIMEOUT_SECONDS)
    except psycopg.ProgrammingError:
        # The parser's own message would repeat the password.
        raise Failure(
            "DATABASE_URL must look like postgres://user:password@host:5432/name, percent-encoded.",
        ) from None
    except psycopg.OperationalError as error:
        raise Failure(f"Cannot reach the database of DATABASE_URL: {first_line(error)}") from error


def with_database(url: str, name: str) -> str:
    parts = urlsplit(url)
    query = urlencode(
        [pair for pair in parse_qsl(parts.query) if pair[0] != "dbname"],
        safe="/",
        quote_via=quote,
    )
    return f"{parts.scheme}://{parts.netloc}/{name}" + (f"?{query}" if query else "")


@contextmanager
def throwaway_database(server: Connection, *, template: str = "template0") -> Iterator[str]:
    """Create a database, give its name, and drop it.

    A session lock on the name marks it as in use.
    """
    _sweep(server)
    name = THROWAWAY_PREFIX + secrets.token_hex(8)
    with advisory_lock(server, name):
        try:
            create = sql.SQL("CREATE DATABASE {} TEMPLATE {} ENCODING 'UTF8'")
            server.execute(create.format(sql.Identifier(name), sql.Identifier(template)))
            yield name
        finally:
            with suppress(psycopg.OperationalError):  # The next sweep finds it.
                drop_database(server, name)


@contextmanager
def advisory_lock(connection: Connection, name: str) -> Iterator[None]:
    connection.execute("SELECT pg_advisory_lock(hashtextextended(%s, 0))", [name])
    try:
        yield
    finally:
        with suppress(psycopg.OperationalError):  # A lost session has released it already.
            connection.execute("SELECT pg_advisory_unlock(hashtextextended(%s, 0))", [name])


def own_databases(server: Connection) -> list[str]:
    query = "SELECT datname FROM pg_database WHERE pg_get_userbyid(datdba) = current_user"
    return [name for (name,) in server.execute(query)]


def drop_database(server: Connection, name: str) -> None:
    server.execute(sql.SQL("DROP DATABASE IF EXISTS {} WITH (FORCE)").format(sql.Identifier(name)))


def is_locked(server: Connection, name: str) -> bool:
    """Whether any session holds the lock.

    Trying to take it would miss sessions in the server's other databases.
    """
    query = """
        SELECT FROM pg_locks
        WHERE locktype = 'advisory'
            AND (classid::bigint << 32 | objid::bigint) = hashtextextended(%s, 0)
    """
    return server.execute(query, [name]).rowcount > 0


def _sweep(server: Connection) -> None:
    for name in own_databases(server):
        if (match := THROWAWAY_NAME.fullmatch(name)) and not is_locked(server, match[1]):
            drop_database(server, name)
