import argparse
import os
import platform
import sys
import time

from benchmarks import api_load, pages, speed
from benchmarks.bench import Bench, new_bench, run, say
from benchmarks.children import WrongAnswer, child
from benchmarks.report import print_table

PARTS = ("speed", "pages", "api", "workers", "budget")


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description="docs/performance.md gives the method.",
    )
    parser.add_argument(
        "--only",
        nargs="+",
        choices=PARTS,
        default=PARTS,
        metavar="PART",
        help=", ".join(PARTS),
    )
    parser.add_argument(
        "--trades",
        type=_size,
        default=1_000_000,
        help="the largest size (default: %(default)s)",
    )
    args, start = parser.parse_args(), time.monotonic()
    print(
        f"{os.cpu_count()} cores, {platform.platform()}, Python {platform.python_version()}",
        flush=True,
    )
    try:
        with new_bench() as bench:
            for part in (part for part in PARTS if part in args.only):
                _measure(bench, part, args.trades)
    except WrongAnswer as wrong:
        print(f"Wrong answer: {wrong}", file=sys.stderr)
        return 1
    say(f"Done in {time.monotonic() - start:.0f} s")
    return 0


def _size(text: str) -> int:
    if not text.isdecimal() or not int(text) or int(text) % 20_000:
        raise argparse.ArgumentTypeError("give a multiple of 20000")
    return int(text)


def _measure(bench: Bench, part: str, trades: int) -> None:
    match part:
        case "speed":
            speed.measure(bench, [trades // 10, trades])
        case "pages":
            pages.measure(bench, 10_000, trades)
        case "api":
            api_load.measure(bench, trades)
        case "workers":
            say("Polling many accounts")
            with child(bench.database("fleet"), REDIS_URL=bench.redis_url) as call:
                rounds, facts = call("fleet.scale_out").value
            print_table(
                [
                    "Workers",
                    "A round with new trades",
                    "Accounts per second",
                    "Idle jobs per second",
                ],
                rounds,
            )
            print_table(["Fact", "Value"], facts)
        case "budget":
            say("Backfilling page by page")
            headings = [
                "Tier",
                "Page costs",
                "We reckon",
                "Calls",
                "Time",
                "Budget used",
                "Refused",
                "At least 90%",
            ]
            print_table(headings, run(bench.database("budget"), "budget.backfills").value)


if __name__ == "__main__":
    sys.exit(main())
