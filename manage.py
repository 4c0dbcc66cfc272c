#!/usr/bin/env python3
"""Django's command line, on the same home and servers as `./run`."""

import os
import sys
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent


def main() -> int:
    # Not in a virtual environment: use the checkout's, installing it if need be.
    if sys.prefix == sys.base_prefix:
        os.execv("/bin/sh", ["sh", str(CHECKOUT / "run"), "manage", *sys.argv[1:]])

    from django.core.management import execute_from_command_line

    from primerecon.cli import EXIT_FAILURE
    from primerecon.runtime import Failure, service

    try:
        with service(migrate=False):
            execute_from_command_line(sys.argv)
    except Failure as failure:
        print(f"manage.py: {failure}", file=sys.stderr)
        return EXIT_FAILURE
    return 0


if __name__ == "__main__":
    sys.exit(main())
