"""A report is written whole, from one view of the database, before any of it is sent."""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from tempfile import TemporaryFile
from typing import IO

from django.db import connection, transaction

from settlement.db import execute


@contextmanager
def snapshot() -> Iterator[None]:
    """Every query inside sees the same moment, whatever the workers commit meanwhile."""
    outermost = not connection.in_atomic_block
    with transaction.atomic():
        if outermost:
            execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY")
        yield


def spool(write: Callable[[IO[bytes]], object]) -> IO[bytes]:
    """A temporary file, ready to read. Closing it removes it."""
    with ExitStack() as on_failure:
        file = on_failure.enter_context(TemporaryFile())
        write(file)
        file.seek(0)
        on_failure.pop_all()
    return file


def file_name(*parts: object, suffix: str) -> str:
    return re.sub(r"[^A-Za-z0-9_-]+", "_", "-".join(map(str, parts)))[:150] + f".{suffix}"
