"""What a command needs around it.

That is a home directory, PostgreSQL and Redis, a configured Django, and supervised processes.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from primerecon.runtime.failure import Failure

if TYPE_CHECKING:
    from primerecon.runtime.environment import service
    from primerecon.runtime.scratch import scratch_database
    from primerecon.runtime.supervisor import supervise

__all__ = ["Failure", "scratch_database", "service", "supervise"]

_MODULES = {"scratch_database": "scratch", "service": "environment", "supervise": "supervisor"}


def __getattr__(name: str) -> object:
    # Imported on first use, so that `--help` and the keeper processes load no database driver.
    if name not in _MODULES:
        raise AttributeError(name)
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
