import argparse
import sys

from primerecon.commands import add_address
from primerecon.runtime import service, supervise


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_address(parser)


def run(args: argparse.Namespace) -> int:
    print("Starting...", file=sys.stderr)
    with service():
        return supervise(
            args.host,
            args.port,
            lambda address, _: print(f"Serving at {address}", flush=True),
        )
