"""A container's health check. It runs often, so it does not load Django."""

import argparse
import os
import socket
from datetime import UTC, datetime, timedelta
from http import HTTPStatus

from primerecon.commands import DEFAULT_PORT, port_number
from primerecon.runtime import Failure, parts

EXIT_UNHEALTHY = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("part", choices=parts.NAMES)
    parser.add_argument(
        "--port",
        type=port_number,
        default=DEFAULT_PORT,
        help="for web (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> int:
    alive = _answers(args.port) if args.part == "web" else _has_heartbeat(args.part)
    print(f"{args.part} is {'alive' if alive else 'silent'} on this host.")
    return 0 if alive else EXIT_UNHEALTHY


def _answers(port: int) -> bool:
    from primerecon.runtime.supervisor import health_status

    return health_status("127.0.0.1", port) == HTTPStatus.OK


def _has_heartbeat(part: str) -> bool:
    from primerecon.runtime.databases import connect

    if not (url := os.environ.get("DATABASE_URL")):
        raise Failure(
            (
                f"`probe {part}` needs DATABASE_URL. For a service that runs from a home,"
                " ask its /readyz."
            ),
        )
    since = datetime.now(UTC) - timedelta(seconds=parts.SILENT_AFTER_SECONDS)
    with connect(url) as database:
        query = "SELECT FROM jobs_heartbeat WHERE part = %s AND host = %s AND at >= %s"
        return database.execute(query, [part, socket.gethostname(), since]).rowcount > 0
