import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

CHECKOUT = Path(__file__).resolve().parents[2]
PATIENCE_SECONDS = 60
HOLDER = """
import os, sys
from primerecon.runtime import service
with service(migrate=False):
    print(
        os.environ["DATABASE_URL"],
        os.environ["REDIS_URL"],
        os.environ["PRIMERECON_SECRET_KEY"],
        flush=True,
    )
    sys.stdin.read()
"""


class Home:
    """A home with nothing in it, and the real processes that a test starts on it."""

    def __init__(self, path):
        self.path = path
        self.started = []
        ours = ("DATABASE_URL", "REDIS_URL", "PRIMERECON_")
        self.env = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
        self.env["PRIMERECON_HOME"] = str(path)

    def python(self, *arguments, **env):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        process = psutil.Popen(
            [sys.executable, *arguments],
            cwd=CHECKOUT,
            env=self.env | env,
            text=True,
            **pipes,
        )
        self.started.append(process)
        return process

    def finish(self, process, status=0):
        """Reading to the end also proves that no server has kept the caller's pipes."""
        output, errors = process.communicate(timeout=PATIENCE_SECONDS)
        assert process.returncode == status, errors
        return output, errors

    def first_line(self, process):
        line = process.stdout.readline()
        assert line, process.stderr.read()
        return line.split()

    def hold(self):
        return self.python("-c", HOLDER)

    def close(self):
        family = []
        for process in self.started:
            with process, suppress(psutil.NoSuchProcess):
                family += process.children(recursive=True)
                process.kill()
        _wait_until_gone(family)
        shutil.rmtree((self.path / "postgres").resolve(), ignore_errors=True)


def _eventually(condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return result


def _is_gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def _wait_until_gone(processes):
    _eventually(lambda: all(map(_is_gone, processes)))


@pytest.fixture
def eventually():
    return _eventually


@pytest.fixture
def wait_until_gone():
    return _wait_until_gone


@pytest.fixture
def make_home():
    parent = Path(tempfile.mkdtemp(prefix="primerecon-homes-"))
    parent.chmod(0o755)
    homes = []

    def make(name):
        homes.append(Home(parent / name))
        return homes[-1]

    yield make
    for home in homes:
        home.close()
    shutil.rmtree(parent)


@pytest.fixture
def home(make_home):
    return make_home("home")


@pytest.fixture
def closed_port():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield reserved.getsockname()[1]
