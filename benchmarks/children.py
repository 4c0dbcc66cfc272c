"""Each piece of work runs in a fresh process, so that its peak memory is its own."""

import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pkgutil import resolve_name
from typing import Any, NamedTuple

_RSS_PER_MB = 1 << 20 if sys.platform == "darwin" else 1 << 10


class WrongAnswer(Exception):
    """A time means nothing if the work was not done."""


class Result(NamedTuple):
    value: Any
    peak_mb: int


Call = Callable[..., Result]


def expect(what: str, found: object, wanted: object) -> None:
    if found != wanted:
        raise WrongAnswer(f"{what}: found {str(found)[:300]}, wanted {str(wanted)[:300]}")


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


@contextmanager
def child(database_url: str = "", *, import_path: str = "", **environment: str) -> Iterator[Call]:
    """Calls functions of this package by `module.name`.

    Given a database, the process has Django ready on it.
    """
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(
        1,
        spawn,
        _prepare,
        (database_url, import_path, environment),
    ) as process:
        yield lambda name, *args: process.submit(_call, name, args).result()


def _prepare(database_url: str, import_path: str, environment: dict[str, str]) -> None:
    os.environ.update(environment)
    if import_path:
        sys.path.insert(0, import_path)
    if database_url:
        import django

        os.environ.update(DATABASE_URL=database_url, DJANGO_SETTINGS_MODULE="primerecon.settings")
        django.setup()


def _call(name: str, args: tuple[object, ...]) -> Result:
    value = resolve_name(f"{__package__}.{name}")(*args)
    return Result(value, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // _RSS_PER_MB)
