"""Shares one embedded server among all the commands that use a home.

Two file locks carry the whole protocol, so the kernel keeps it true through any kill. Every command
holds `users` shared. Whoever takes `alive` starts the server and hands the lock down to the keeper
and the server's processes.
"""

import fcntl
import json
import os
import stat
import subprocess
import sys
import tempfile
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from primerecon.runtime.failure import Failure
from primerecon.runtime.keeper import STOPPED_NOTICE
from primerecon.runtime.tether import Program

POLL_SECONDS = 0.02
WATCH_SECONDS = 2
STARTS_BEFORE_GIVING_UP = 3
START_TIMEOUT_SECONDS = 300  # Recovery after a crash replays the log first.
STOP_TIMEOUT_SECONDS = 60
LONGEST_SOCKET_PARENT = 50  # A socket's whole path is limited to about 100 bytes.
IMPORT_ROOT = Path(__file__).parents[2]
# This process's `users` locks. A child that is handed them keeps the servers up until it has gone
# too.
users_locks: list[int] = []


class Server(ABC):
    name: str

    def __init__(self, home: Path) -> None:
        self.home = home
        self.uid = os.geteuid()

    @abstractmethod
    def prepare(self, sockets: Path, alive_lock: int) -> Program:
        """Make the server's files. No earlier process of this server is running."""

    @abstractmethod
    def is_ready(self, sockets: Path) -> bool: ...

    @abstractmethod
    def url(self, sockets: Path) -> str: ...

    def state(self, kind: str) -> Path:
        return self.home / "run" / f"{self.name}.{kind}"


@contextmanager
def running(server: Server) -> Iterator[str]:
    """Start the server or join it, and give its URL.

    The last command to leave waits for the server to stop.
    """
    try:
        with _as_user(server):
            sockets = _await_ready(server)
            with _keeper_replaced_if_killed(server):
                yield server.url(sockets)
    finally:
        with suppress(FileNotFoundError):  # The home may have been deleted meanwhile.
            _await_stop_if_unused(server)


@contextmanager
def _as_user(server: Server) -> Iterator[None]:
    with server.state("users").open("a") as users:
        fcntl.flock(users, fcntl.LOCK_SH)
        users_locks.append(users.fileno())
        try:
            yield
        finally:
            users_locks.remove(users.fileno())


def _await_ready(server: Server) -> Path:
    deadline = time.monotonic() + START_TIMEOUT_SECONDS
    news = ""
    with server.state("log").open("a+", errors="replace") as log:
        while True:
            _start_unless_alive(server)
            if (sockets := _sockets(server)) and server.is_ready(sockets):
                return sockets
            news += log.read()
            if news.count(STOPPED_NOTICE) >= STARTS_BEFORE_GIVING_UP or time.monotonic() > deadline:
                raise Failure(
                    (
                        f"The embedded {server.name} server did not start:"
                        f" {_cause(news)} (see {log.name})"
                    ),
                )
            time.sleep(POLL_SECONDS)


def _cause(log: str) -> str:
    lines = [line for line in log.splitlines() if line.strip() and line != STOPPED_NOTICE]
    fatal = [line for line in lines if "FATAL" in line and "the database system is" not in line]
    return (fatal or lines or ["no answer"])[-1].strip()


@contextmanager
def _keeper_replaced_if_killed(server: Server) -> Iterator[None]:
    leaving = threading.Event()

    def watch() -> None:
        while not leaving.wait(WATCH_SECONDS):
            try:
                _start_unless_alive(server)
            except (Failure, OSError) as error:
                print(
                    f"Cannot start the embedded {server.name} server again: {error}",
                    file=sys.stderr,
                )

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        leaving.set()
        watcher.join()


def _start_unless_alive(server: Server) -> None:
    with server.state("alive").open("a") as alive:
        try:
            fcntl.flock(alive, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return
        sockets = _sockets(server) or _make_sockets(server)
        for leftover in sockets.iterdir():
            leftover.unlink()
        program = server.prepare(sockets, alive.fileno())._replace(keep_open=[alive.fileno()])
        arguments = [json.dumps(program), str(server.state("users")), str(sockets)]
        with server.state("log").open("a") as log:
            keeper = subprocess.Popen(
                [sys.executable, "-S", "-m", "primerecon.runtime.keeper", *arguments],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd="/",
                env={"PYTHONPATH": str(IMPORT_ROOT), **server_environment()},
                pass_fds=program.keep_open,
                start_new_session=True,
            )
    threading.Thread(target=keeper.wait, daemon=True).start()  # Reaps it.


def server_environment() -> dict[str, str]:
    """The servers get none of the caller's secrets, locale or PG* variables."""
    inherited = {
        name: os.environ[name] for name in ("PATH", "LD_LIBRARY_PATH") if name in os.environ
    }
    return {**inherited, "LC_ALL": "C", "TZ": "UTC"}


def _sockets(server: Server) -> Path | None:
    """The server's socket folder, unless it is gone or someone else has taken its name since."""
    try:
        sockets = server.state("sockets").readlink()
        status = sockets.lstat()
    except FileNotFoundError:
        return None
    return sockets if stat.S_ISDIR(status.st_mode) and status.st_uid == server.uid else None


def _make_sockets(server: Server) -> Path:
    parent = tempfile.gettempdir()
    is_plain = (
        parent.isascii()
        and parent.replace("/", "").isalnum()
        and len(parent) <= LONGEST_SOCKET_PARENT
    )
    if not is_plain or server.uid != os.geteuid():
        parent = "/tmp"
    sockets = Path(tempfile.mkdtemp(prefix=f"primerecon-{server.name}-", dir=parent))
    os.chown(sockets, server.uid, -1)
    server.state("sockets").unlink(missing_ok=True)
    server.state("sockets").symlink_to(sockets)
    return sockets


def _await_stop_if_unused(server: Server) -> None:
    deadline = time.monotonic() + STOP_TIMEOUT_SECONDS
    while not _can_lock(server.state("alive"), fcntl.LOCK_SH) and time.monotonic() < deadline:
        users = server.state("users")
        if not _can_lock(users, fcntl.LOCK_EX) and _can_lock(users, fcntl.LOCK_SH):
            return
        time.sleep(POLL_SECONDS)


def _can_lock(path: Path, mode: int) -> bool:
    with path.open("a") as file:
        try:
            fcntl.flock(file, mode | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
    return True
