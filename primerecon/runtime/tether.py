"""Runs a command for as long as the process that started it lives.

Nothing of the command's process group is left behind.

The starter holds the other end of this script's standard input, which the kernel closes however the
starter ends. It runs as a script, on the standard library alone, to stay small.
"""

import json
import os
import select
import signal
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple


class Program(NamedTuple):
    command: Sequence[str]
    stop_signal: int = signal.SIGTERM
    grace_seconds: float = 10
    user: int | None = None
    group: int | None = None
    keep_open: Sequence[int] = ()
    folder: str = "/"


class Tether:
    """The starter's end."""

    def __init__(self, program: Program) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-I", "-S", __file__, json.dumps(program)],
            stdin=subprocess.PIPE,
            pass_fds=program.keep_open,
            start_new_session=True,
        )
        self._is_stopped = False

    def is_running(self) -> bool:
        return self._process.poll() is None

    def release(self) -> None:
        """Ask the command to stop, without waiting."""
        if self._process.stdin:
            self._process.stdin.close()

    def stop(self) -> None:
        self.release()
        self._process.wait()
        self.kill()  # The script cannot clear its group if it was killed itself.

    def kill(self) -> None:
        if not self._is_stopped:  # Afterwards the id may be given to someone else.
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self.release()
            self._process.wait()
            self._is_stopped = True


def _run(program: Program) -> None:
    wake_reader, wake_writer = os.pipe()
    os.set_blocking(wake_writer, False)
    signal.set_wakeup_fd(wake_writer)
    # A service manager signals every process at once; the starter still decides when the command
    # stops.
    for number in (signal.SIGCHLD, signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: None)
    child = subprocess.Popen(
        program.command,
        stdin=subprocess.DEVNULL,
        stdout=sys.stderr,  # The starter's standard output is for its own results.
        cwd=program.folder,
        pass_fds=program.keep_open,
        user=program.user,
        group=program.group,
        extra_groups=None if program.user is None else [],
    )
    while child.poll() is None:
        if sys.stdin in select.select([sys.stdin, wake_reader], [], [])[0]:
            child.send_signal(program.stop_signal)
            with suppress(subprocess.TimeoutExpired):
                child.wait(program.grace_seconds)
            return
        os.read(wake_reader, 64)


if __name__ == "__main__":
    try:
        _run(Program(*json.loads(sys.argv[1])))
    except OSError as error:
        print(error, file=sys.stderr, flush=True)
    finally:
        os.killpg(os.getpid(), signal.SIGKILL)
