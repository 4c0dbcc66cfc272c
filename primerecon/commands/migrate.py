import argparse

from primerecon.runtime import service


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "`serve` does this by itself; `start` does not."


def run(args: argparse.Namespace) -> int:
    with service():
        print("The database is up to date.")
    return 0
