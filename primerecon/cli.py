"""The `primerecon` command.

Each subcommand is a module with `add_arguments(parser)` and `run(args) -> int`.
"""

import argparse
import io
import os
import signal
import sys
import traceback
from collections.abc import Sequence
from importlib import import_module
from types import FrameType

from accounts.errors import Refusal
from primerecon.runtime.failure import Failure, first_line

COMMANDS = {
    "demo": "run everything against a practice Kraken, with a trading firm in it",
    "serve": "run the web server, the workers and the scheduler",
    "user": "manage the people who can log in",
    "account": "check a connected Kraken account",
    "kraken": "run one of Kraken's reads on an account's key",
    "reconcile": "reconcile files in a scratch database",
    "verify": "check an evidence pack, offline",
    "audit": "verify the audit log",
    "keys": "rotate the key that encrypts stored secrets",
    "backup": "write the database to one file",
    "restore": "replace the database with a backup",
    "migrate": "bring the database up to date",
    "start": "run one part of the service alone, as a container does",
    "probe": "tell whether one part is alive on this host",
    "sandbox": "run the practice Kraken alone",
}
EXIT_REFUSED = 2
# 1 means breaks and 2 means refused input, so no failure of ours may exit with either.
EXIT_FAILURE = 3
EXIT_SIGNAL_BASE = 128


def main(argv: Sequence[str] | None = None) -> int:
    signal.signal(signal.SIGTERM, _unwind)
    # users' text must not crash a terminal that cannot show it
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status = _dispatch(sys.argv[1:] if argv is None else argv)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return EXIT_SIGNAL_BASE + signal.SIGINT
    except BrokenPipeError:
        # Python flushes once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return EXIT_SIGNAL_BASE + signal.SIGPIPE
    except Refusal as refusal:
        print(f"primerecon: {refusal}", file=sys.stderr)
        return EXIT_REFUSED
    except Exception as error:
        print(_explain(error), file=sys.stderr)
        return EXIT_FAILURE
    return status


def _dispatch(argv: Sequence[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="primerecon",
        description="Settlement and reconciliation for Kraken Prime.",
    )
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        subparser = subparsers.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
        )
        if name in argv[:1]:  # Only the chosen command is imported.
            module = import_module(f"primerecon.commands.{name}")
            module.add_arguments(subparser)
            subparser.set_defaults(run_command=module.run)
    args = parser.parse_args(argv or ["--help"])
    status: int = args.run_command(args)
    return status


def _explain(error: Exception) -> str:
    """One line for trouble with the surroundings, and a traceback for a fault in the program."""
    import psycopg
    from django.core.exceptions import ImproperlyConfigured

    if isinstance(error, Failure | OSError | ImproperlyConfigured):
        return f"primerecon: {error}"
    cause = error.__cause__ or error  # Django wraps the driver's errors.
    if isinstance(cause, psycopg.OperationalError | psycopg.errors.InsufficientPrivilege):
        return f"primerecon: The database failed: {first_line(cause)}"
    return "".join(traceback.format_exception(error)).rstrip()


def _unwind(number: int, frame: FrameType | None) -> None:
    raise SystemExit(EXIT_SIGNAL_BASE + number)
