"""Copying a database's schema and rows out as SQL, and back in, with PostgreSQL's own programs."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO

from psycopg import sql
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from primerecon.runtime.databases import Connection, connect
from primerecon.runtime.failure import Failure
from primerecon.runtime.postgres_server import EMBEDDED_MAJOR, embedded_installation

CHUNK_BYTES = 1 << 20
# In the script's header. Servers before 17 do not know this setting, and 0 is its default.
NEWER_SETTING = b"\nSET transaction_timeout = 0;"


def dump(url: str) -> Iterator[bytes]:
    """One snapshot of the service's schema, taken without stopping anyone's writes."""
    with connect(url) as database:
        only = f"--schema={sql.Identifier(schema_of(database)).as_string()}"
    with _running(
        "pg_dump",
        url,
        [only, "--no-owner", "--no-privileges", "--no-tablespaces"],
    ) as process:
        assert process.stdout
        yield process.stdout.read(CHUNK_BYTES).replace(NEWER_SETTING, b"", 1)
        while chunk := process.stdout.read(CHUNK_BYTES):
            yield chunk


def load(url: str, script: IO[bytes], *, first: str = "") -> None:
    """Replace the service's schema with a dump, in one transaction that also runs `first`."""
    with connect(url) as database:
        drop = (
            sql.SQL("DROP SCHEMA {} CASCADE")
            .format(sql.Identifier(schema_of(database)))
            .as_string()
        )
    options = ["--no-psqlrc", "--quiet", "--set=ON_ERROR_STOP=1", f"--output={os.devnull}"]
    with _running("psql", url, options) as process, suppress(BrokenPipeError):
        assert process.stdin
        # psql's own --single-transaction would commit half a script if this process were killed.
        process.stdin.write(f"BEGIN; SET client_min_messages = error; {drop}; {first};\n".encode())
        shutil.copyfileobj(script, process.stdin, CHUNK_BYTES)
        process.stdin.write(b"\nCOMMIT;\n")
        process.stdin.close()


def schema_of(database: Connection) -> str:
    [(name,)] = database.execute("SELECT coalesce(current_schema(), 'public')")
    return str(name)


@contextmanager
def _running(name: str, url: str, options: list[str]) -> Iterator[subprocess.Popen[bytes]]:
    parts = {key: str(value) for key, value in conninfo_to_dict(url).items()}
    # Anyone on the host can read a command line.
    secret = {"PGPASSWORD": parts.pop("password")} if "password" in parts else {}
    command = [
        _program(name, url),
        "--no-password",
        f"--dbname={make_conninfo('', **parts)}",
        *options,
    ]
    with tempfile.TemporaryFile() as errors:
        pipe = subprocess.PIPE
        process = subprocess.Popen(
            command,
            stdin=pipe,
            stdout=pipe,
            stderr=errors,
            env=os.environ | secret,
        )
        with suppress(BrokenPipeError), process:
            yield process
        if process.wait():
            errors.seek(0)
            lines = errors.read().decode(errors="replace").splitlines() or ["it was stopped"]
            raise Failure(
                (
                    f"{name} failed:"
                    f" {next((line for line in lines if 'error' in line.lower()), lines[0])}"
                ),
            )


def _program(name: str, url: str) -> str:
    """The embedded programs speak no TLS, and cannot dump a newer server."""
    with connect(url) as database:
        major, encrypted = database.info.server_version // 10_000, database.pgconn.ssl_in_use
    if major <= EMBEDDED_MAJOR and not encrypted:
        return str(embedded_installation() / "bin" / name)
    if found := shutil.which(name):
        return found
    raise Failure(
        (
            f"This server needs {name} of PostgreSQL {major} or later on PATH."
            " Install its client programs."
        ),
    )
