"""Runs the web server, the workers and beat as one service."""

import http.client
import os
import signal
import socket
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime

from primerecon.runtime import parts
from primerecon.runtime.embedded import users_locks
from primerecon.runtime.failure import Failure, first_line
from primerecon.runtime.tether import Program, Tether

POLL_SECONDS = 0.1
RESTART_PAUSE_SECONDS = 1
STARTS_BEFORE_GIVING_UP = 3
SLOW_START_SECONDS = 60
# Sleeps for so many seconds. It also restarts dead children, and does not return once a stop has
# been asked for.
Pause = Callable[[float], None]


class _Stopped(Exception):
    pass


class Child:
    def __init__(self, name: str, program: Program) -> None:
        self.name = name
        self.program = program
        self.tether = Tether(program)
        self.starts = 1
        self.restart_at: float | None = None

    def restart_if_dead(self) -> None:
        if self.restart_at is None and not self.tether.is_running():
            self.tether.stop()
            self.restart_at = time.monotonic() + RESTART_PAUSE_SECONDS
            print(f"The {self.name} stopped. Starting it again.", file=sys.stderr)
        elif self.restart_at is not None and time.monotonic() >= self.restart_at:
            self.tether, self.restart_at = Tether(self.program), None
            self.starts += 1


def supervise(host: str, port: int, on_ready: Callable[[str, Pause], None]) -> int:
    """Serve until a signal arrives. Call it from the main thread, inside `service()`.

    `on_ready` is given the service's address, and the pause with which to do any waiting.
    """
    check_broker()
    children: list[Child] = []
    with listen(host, port) as listener, _stop_signals() as signals, suppress(_Stopped):

        def pause(seconds: float) -> None:
            time.sleep(seconds)
            if signals:
                raise _Stopped
            for child in children:
                child.restart_if_dead()

        try:
            for name, program in _programs(listener).items():
                children.append(Child(name, program))
            _await_health(listener, children, pause)
            on_ready(f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/", pause)
            while True:
                pause(POLL_SECONDS)
        finally:
            _stop(children, signals)
    return 0


def _programs(listener: socket.socket) -> dict[str, Program]:
    programs = {
        "web server": parts.web(listener),
        **{f"{queue} worker": parts.worker(queue) for queue in parts.WORKERS},
        "scheduler": parts.beat(),
    }
    # If this process is killed, a payment in flight must still find the database there to record
    # its answer.
    return {
        name: one._replace(keep_open=[*one.keep_open, *users_locks])
        for name, one in programs.items()
    }


def check_broker() -> None:
    from kombu.exceptions import OperationalError

    from primerecon.celery import app

    if not os.environ["REDIS_URL"].startswith(("redis://", "rediss://", "redis+socket://")):
        raise Failure("REDIS_URL must start with redis://, rediss:// or redis+socket://.")
    try:
        with app.connection_for_write() as connection:
            connection.ensure_connection(max_retries=0)
    except OperationalError as error:
        raise Failure(f"Cannot reach the Redis of REDIS_URL: {first_line(error)}") from error
    except ValueError:
        # The parser's own message could repeat part of the password.
        raise Failure(
            "REDIS_URL must look like redis://:password@host:6379/0, percent-encoded.",
        ) from None


def listen(host: str, port: int) -> socket.socket:
    """Bound here and handed down, so that the port stays ours while the web server restarts."""
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        cause = (error.strerror or str(error)).partition(" (while")[0]
        raise Failure(f"Cannot listen on {host} port {port}: {cause}.") from error


@contextmanager
def _stop_signals() -> Iterator[list[int]]:
    received: list[int] = []
    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # Respect nohup.
        numbers.append(signal.SIGHUP)
    previous = {
        number: signal.signal(number, lambda number, _: received.append(number))
        for number in numbers
    }
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _await_health(listener: socket.socket, children: list[Child], pause: Pause) -> None:
    started_at, complain_at = datetime.now(UTC), time.monotonic() + SLOW_START_SECONDS
    while awaited := _not_ready(listener, started_at):
        pause(POLL_SECONDS)
        for child in children:
            if child.starts >= STARTS_BEFORE_GIVING_UP and child.restart_at is not None:
                raise Failure(f"The {child.name} cannot start. Its messages are above.")
        if time.monotonic() > complain_at:
            complain_at += SLOW_START_SECONDS
            print(f"Still waiting for {awaited}.", file=sys.stderr)


def _not_ready(listener: socket.socket, started_at: datetime) -> str:
    from django.db import Error, connection

    from settlement.jobs.heartbeats import silent_since

    if (status := health_status(*listener.getsockname()[:2])) != http.HTTPStatus.OK:
        return f"/healthz, which gives {status or 'no answer'}"
    try:
        return ", ".join(f"a heartbeat from {part}" for part in silent_since(started_at))
    except Error:
        connection.close()
        return "the database"


def health_status(host: str, port: int) -> int | None:
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    try:
        with closing(http.client.HTTPConnection(host, port, timeout=2)) as connection:
            connection.request("GET", "/healthz")
            return connection.getresponse().status
    except (OSError, http.client.HTTPException):
        return None


def _stop(children: list[Child], signals: list[int]) -> None:
    """Let the children finish what they are doing, unless Ctrl-C is pressed again."""
    interrupts = signals.count(signal.SIGINT)
    for child in children:
        child.tether.release()
    while (
        any(child.tether.is_running() for child in children)
        and signals.count(signal.SIGINT) == interrupts
    ):
        time.sleep(POLL_SECONDS)
    for child in children:
        child.tether.kill()
