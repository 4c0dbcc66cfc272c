"""The processes that make up the service.

`serve` runs one of each, and `start` runs any one alone.
"""

import socket
import sys
from pathlib import Path
from typing import NamedTuple

from primerecon.runtime.tether import Program


class Worker(NamedTuple):
    threads: int
    grace_seconds: int


# A process for each queue, so that no kind of work can take another's threads or its share of the
# interpreter.
WORKERS = {
    # long enough for a payment in flight to get its answer
    "payments": Worker(threads=8, grace_seconds=30),
    "polling": Worker(threads=4, grace_seconds=3),
    "checks": Worker(threads=2, grace_seconds=3),
    "bulk": Worker(threads=2, grace_seconds=3),
}
NAMES = ("web", *WORKERS, "beat")
SILENT_AFTER_SECONDS = 30
# Celery and gunicorn import from the working directory, which must not be wherever the caller
# happens to be.
_FOLDER = str(Path(__file__).parents[2])
_CELERY = [sys.executable, "-m", "celery", "--app=primerecon.celery", "--quiet", "--skip-checks"]


def web(listener: socket.socket, threads: int | None = None) -> Program:
    command = [
        sys.executable,
        "-m",
        "gunicorn",
        "primerecon.wsgi",
        f"--bind=fd://{listener.fileno()}",
        "--preload",
    ]
    command += [
        "--worker-class=gthread",
        "--workers=2",
        f"--threads={threads or 8}",
        "--graceful-timeout=5",
    ]
    command += ["--no-control-socket", "--log-level=warning"]
    return Program(command, grace_seconds=6, keep_open=[listener.fileno()], folder=_FOLDER)


def worker(queue: str, threads: int | None = None) -> Program:
    # Jobs mostly wait on Kraken or PostgreSQL, so threads do the work of forked processes in a
    # quarter of the memory.
    command = [
        *_CELERY,
        "worker",
        "--pool=threads",
        f"--concurrency={threads or WORKERS[queue].threads}",
    ]
    command += ["--without-gossip", "--without-mingle", "--without-heartbeat"]
    command += [f"--queues={queue}", f"--hostname={queue}@%h"]
    return Program(command, grace_seconds=WORKERS[queue].grace_seconds, folder=_FOLDER)


def beat() -> Program:
    return Program([*_CELERY, "beat"], grace_seconds=1, folder=_FOLDER)
