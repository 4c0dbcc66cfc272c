import argparse

from kraken_gateway.sandbox.__main__ import main
from primerecon.commands import port_number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--port", type=_port_or_any, help="default: any free port")


def run(args: argparse.Namespace) -> int:
    return main([] if args.port is None else ["--port", str(args.port)])


def _port_or_any(text: str) -> int:
    return 0 if text == "0" else port_number(text)
