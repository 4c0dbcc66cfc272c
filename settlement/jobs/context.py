"""Which job this thread is running, for the logs."""

from contextvars import ContextVar

current_job: ContextVar[str] = ContextVar("current_job", default="")
