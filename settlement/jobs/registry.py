"""The kinds of job. Each app declares its own in `jobs.py`."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import datetime
from functools import cache
from typing import Literal, TypeVar

from django.utils.module_loading import autodiscover_modules

Queue = Literal["payments", "polling", "checks", "bulk"]
# Takes the account, unless the job is service-wide. May return when to run next.
Handler = Callable[..., datetime | None]
H = TypeVar("H", bound=Handler)

# The job that this thread is running, for the logs. The settings import this module for it, so this
# module must import no model.
current_job: ContextVar[str] = ContextVar("current_job", default="")


class Postpone(Exception):
    """The job cannot go on before this time, and nothing is wrong."""

    def __init__(self, until: datetime, reason: str) -> None:
        super().__init__(reason)
        self.until = until


@dataclass(frozen=True)
class JobKind:
    handler: Handler
    queue: Queue
    every_seconds: int
    per_account: bool
    detached: bool  # runs on a thread of its own, so that hours of listening take no worker's slot


_kinds: dict[str, JobKind] = {}


def job(
    name: str,
    *,
    queue: Queue,
    every_seconds: int,
    per_account: bool = True,
    detached: bool = False,
) -> Callable[[H], H]:
    def register(handler: H) -> H:
        _kinds[name] = JobKind(handler, queue, every_seconds, per_account, detached)
        return handler

    return register


@cache
def kinds() -> dict[str, JobKind]:
    autodiscover_modules("jobs")
    return _kinds
