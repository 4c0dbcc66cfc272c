import argparse
import sys

from primerecon.commands import sha256_hex
from primerecon.runtime import service

EXIT_BROKEN = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")
    verify = actions.add_parser(
        "verify",
        help="recompute the hash chain, and print its head as the last line",
    )
    verify.add_argument(
        "--head",
        type=sha256_hex,
        metavar="HASH",
        help="an earlier head, which the chain must still hold",
    )


def run(args: argparse.Namespace) -> int:
    with service():
        from accounts.audit_triggers import GENESIS
        from accounts.audit_verifier import BrokenChain, verify

        try:
            head = verify(kept_head=args.head or GENESIS)
        except BrokenChain as fault:
            print(f"primerecon: The audit log is broken. {fault}", file=sys.stderr)
            return EXIT_BROKEN
    print(
        (
            f"The audit log is whole. Entries: {head.position:,}."
            f" Keep this head somewhere else:\n{head.digest}"
        ),
    )
    return 0
