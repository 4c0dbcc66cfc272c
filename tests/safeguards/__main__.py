"""Each worker edits a copy of the checkout, so an interrupted run leaves the real files as they
were.
"""

import argparse
import os
import queue
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from primerecon.runtime.embedded import running
from primerecon.runtime.home import prepare_home
from primerecon.runtime.postgres_server import Postgres
from primerecon.runtime.redis_server import Redis
from tests.safeguards.catalogue import ROOT, safeguards

LEFT_OUT = shutil.ignore_patterns(".git", ".venv", ".mypy_cache", ".ruff_cache", "prometheus")
TEST_SECONDS = 1800
# These errors show that the edit broke the code, which is not the same as a test noticing a missing
# safeguard.
BROKEN_EDIT = re.compile(
    r"^E\s.*\b(NameError|UnboundLocalError|ImportError|SyntaxError)\b",
    re.MULTILINE,
)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.safeguards")
    parser.add_argument(
        "words",
        nargs="*",
        help="only the safeguards whose name or file holds one of these",
    )
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    words = options.words or [""]
    chosen = [
        one for one in safeguards() if any(word in f"{one.name} {one.file}" for word in words)
    ]
    if not chosen:
        parser.error("no safeguard has such a name")
    with ExitStack() as stack:
        scratch = Path(
            stack.enter_context(tempfile.TemporaryDirectory(prefix="primerecon-safeguards-")),
        )
        start_servers(stack)
        # Where bytecode is turned off, compiling Django again would take half of each run.
        os.environ.update(PYTHONDONTWRITEBYTECODE="", PYTHONPYCACHEPREFIX=str(scratch / "bytecode"))
        control = run_tests(
            ROOT,
            *dict.fromkeys(one.test for one in chosen),
            f"--numprocesses={options.workers}",
        )
        if control.returncode:
            sys.exit(f"{control.stdout}\nThe tests must pass with every safeguard in place.")
        copies = queue.SimpleQueue()
        for number in range(options.workers):
            copies.put(shutil.copytree(ROOT, scratch / str(number), ignore=LEFT_OUT))
        with ThreadPoolExecutor(options.workers) as pool:
            caught = sum(pool.map(lambda one: try_without(one, copies), chosen))
    print(f"{caught} of {len(chosen)} removed safeguards made a test fail.")
    sys.exit(caught < len(chosen))


def start_servers(stack):
    """Every run of pytest shares these servers, and makes a database of its own."""
    home = prepare_home(Path(tempfile.mkdtemp(prefix="primerecon-test-")))
    stack.callback(shutil.rmtree, home)
    stack.callback(lambda: shutil.rmtree((home / "postgres").resolve(), ignore_errors=True))
    for variable, server in (
        ("DATABASE_URL", Postgres(home, durable=False)),
        ("REDIS_URL", Redis(home)),
    ):
        os.environ[variable] = stack.enter_context(running(server))


def try_without(safeguard, copies):
    copy = copies.get()
    path = copy / safeguard.file
    source = path.read_text()
    try:
        path.write_text(safeguard.removed_from(source))
        result = run_tests(copy, safeguard.test, "--exitfirst")
    finally:
        path.write_text(source)
        copies.put(copy)
    failed = re.search(r"^FAILED (.+?)(?: - .*)?$", result.stdout, re.MULTILINE)
    if failed and not BROKEN_EDIT.search(result.stdout):
        print(f"caught     {safeguard.name}: {failed[1]}", flush=True)
        return True
    verdict = "BAD EDIT " if result.returncode else "UNNOTICED"
    print(
        f"{verdict}  {safeguard.name}\n{result.stdout if result.returncode else ''}".rstrip(),
        flush=True,
    )
    return False


def run_tests(checkout, *arguments):
    return subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", *arguments],
        cwd=checkout,
        env=os.environ | {"PYTHONPATH": str(checkout)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=TEST_SECONDS,
    )


if __name__ == "__main__":
    main()
