import argparse
import sys

from primerecon.commands import port_number
from primerecon.runtime import service, supervise


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--port", type=port_number, default=8000, help="default: %(default)s")
    parser.add_argument("--host", default="127.0.0.1", help="the address to listen on (default: %(default)s)")


def run(args: argparse.Namespace) -> int:
    host = f"[{args.host}]" if ":" in args.host else args.host
    print("Starting...", file=sys.stderr)
    with service():
        return supervise(args.host, args.port, lambda: print(f"Serving at http://{host}:{args.port}/", flush=True))
