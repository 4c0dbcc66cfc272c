"""Keeps one embedded server running until no command holds the shared lock on its users' file."""

import fcntl
import json
import os
import shutil
import signal
import sys
import threading
from pathlib import Path

from primerecon.runtime.tether import Program, Tether

POLL_SECONDS = 0.1
RESTART_PAUSE_SECONDS = 1
STOPPED_NOTICE = "The server stopped by itself. Starting it again."


def keep(program: Program, users_lock: Path, sockets: Path) -> None:
    unused = threading.Event()
    threading.Thread(target=_await_last_user, args=(users_lock, unused), daemon=True).start()
    while not unused.is_set():
        server = Tether(program)
        while server.is_running() and not unused.wait(POLL_SECONDS):
            pass
        server.stop()
        if not unused.is_set():
            print(STOPPED_NOTICE, flush=True)
            unused.wait(RESTART_PAUSE_SECONDS)
    shutil.rmtree(sockets, ignore_errors=True)


def _await_last_user(users_lock: Path, unused: threading.Event) -> None:
    # Held until this process exits, so that a newcomer waits instead of joining a server that is
    # stopping.
    fcntl.flock(os.open(users_lock, os.O_RDWR), fcntl.LOCK_EX)
    unused.set()


if __name__ == "__main__":
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: None)
    keep(Program(*json.loads(sys.argv[1])), Path(sys.argv[2]), Path(sys.argv[3]))
