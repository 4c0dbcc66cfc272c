import argparse
import os
from importlib import import_module

from primerecon.commands import add_address
from primerecon.runtime import Failure, parts
from primerecon.runtime.databases import connect
from primerecon.runtime.environment import SETTINGS_MODULE, is_empty, schema_turn
from primerecon.runtime.home import SECRET_FILES
from primerecon.runtime.supervisor import check_broker, listen
from primerecon.runtime.tether import Program

# Parts on different hosts must agree on all of these, so none may come from a home.
REQUIRED = ("DATABASE_URL", "REDIS_URL", *SECRET_FILES)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("part", choices=parts.NAMES)
    parser.add_argument("--threads", type=_count, help="of a worker, or of each web process")
    add_address(parser)


def run(args: argparse.Namespace) -> int:
    if missing := [name for name in REQUIRED if not os.environ.get(name)]:
        raise Failure(
            f"`start` needs {', '.join(missing)}. To run everything from a home, use `serve`.",
        )
    # so that a wrong setting is told in one line, not in the program's traceback
    import_module(SETTINGS_MODULE)
    with connect(os.environ["DATABASE_URL"]) as database, schema_turn(database):
        if is_empty(database):
            raise Failure("The database is empty. Run `primerecon migrate` first.")
    if args.part == "web":
        listener = listen(args.host, args.port)
        listener.set_inheritable(True)
        return _become(parts.web(listener, args.threads))
    check_broker()
    return _become(parts.beat() if args.part == "beat" else parts.worker(args.part, args.threads))


def _become(program: Program) -> int:
    """In this very process, so that a container's signals and exit status are the program's own."""
    os.chdir(program.folder)
    os.execv(program.command[0], list(program.command))


def _count(text: str) -> int:
    if not (text.isdecimal() and int(text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above zero")
    return int(text)
