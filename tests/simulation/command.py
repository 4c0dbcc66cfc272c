"""Runs a range of seeds on several processes, each with a scratch database."""

import argparse
import gc
import multiprocessing
import os
import pprint
import queue
import shutil
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, contextmanager
from pathlib import Path

from primerecon.runtime.embedded import running
from primerecon.runtime.environment import exported
from primerecon.runtime.home import prepare_home
from primerecon.runtime.postgres_server import Postgres
from primerecon.runtime.scratch import scratch_database
from tests.simulation.figures import table
from tests.simulation.plan import draw

COMMAND = "python -m tests.simulation"


def main():
    parser = argparse.ArgumentParser(prog=COMMAND, description=__doc__)
    parser.add_argument("--seeds", type=positive, default=20, help="how many")
    parser.add_argument("--first", type=int, default=0, help="the seed to begin with")
    parser.add_argument("--processes", type=positive, default=os.cpu_count())
    parser.add_argument(
        "--replay",
        type=int,
        metavar="SEED",
        help="run this seed alone, and print its plan and trace",
    )
    options = parser.parse_args()
    with postgres():
        if options.replay is not None:
            return replay(options.replay)
        return run(range(options.first, options.first + options.seeds), options.processes)


def positive(text):
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


@contextmanager
def postgres():
    """A throwaway server, unless DATABASE_URL names one to make the scratch databases on."""
    with ExitStack() as stack:
        if not os.environ.get("DATABASE_URL"):
            home = prepare_home(Path(tempfile.mkdtemp(prefix="primerecon-simulation-")))
            stack.callback(shutil.rmtree, home)
            stack.callback(lambda: shutil.rmtree((home / "postgres").resolve(), ignore_errors=True))
            url = stack.enter_context(running(Postgres(home, durable=False)))
            stack.enter_context(exported("DATABASE_URL", url))
        yield


def played(seeds):
    with scratch_database():
        from tests.simulation.day import simulate  # needs Django to have started

        gc.freeze()  # spares each collection a walk through all of Django
        gc.set_threshold(20_000)
        for seed in seeds:
            yield simulate(draw(seed))


def replay(seed):
    pprint.pp(draw(seed), width=120)
    [result] = played([seed])
    print(*result.trace, "", *(result.problems or ["The auditor found nothing wrong."]), sep="\n")
    return bool(result.problems)


def work(seeds, results):
    for result in played(seeds):
        results.put((result.seed, result.problems, result.tally))


def results_of(seeds, processes):
    """Ends early if the processes die."""
    context = multiprocessing.get_context("spawn")
    results = context.Queue()
    shares = filter(None, (seeds[start::processes] for start in range(processes)))
    workers = [context.Process(target=work, args=(share, results), daemon=True) for share in shares]
    for worker in workers:
        worker.start()
    while any(worker.is_alive() for worker in workers) or not results.empty():
        try:
            yield results.get(timeout=0.5)
        except queue.Empty:
            continue


def run(seeds, processes):
    began, tally, waiting, failed = time.monotonic(), Counter(), set(seeds), []
    for seed, problems, counts in results_of(seeds, processes):
        waiting.remove(seed)
        tally += counts
        if problems:
            failed.append(seed)
            print(f"Seed {seed} failed:", *problems, sep="\n  ", flush=True)
        if (done := len(seeds) - len(waiting)) % 10 == 0:
            seconds = time.monotonic() - began
            print(
                f"{done} of {len(seeds)} seeds, {len(failed)} failed, {seconds:.0f} s",
                file=sys.stderr,
            )
    print(*(f"{count:7,}  {what}" for what, count in sorted(tally.items())), sep="\n")
    print("", *table(tally), "", sep="\n")
    passed, minutes = len(seeds) - len(waiting) - len(failed), (time.monotonic() - began) / 60
    print(
        (
            f"{passed} passed, {len(failed)} failed, {len(waiting)} did not run,"
            f" in {minutes:.1f} minutes."
        ),
    )
    for seed in sorted(failed):
        print(f"{COMMAND} --replay {seed}")
    return bool(failed or waiting)
