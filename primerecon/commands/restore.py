import argparse
import os
from pathlib import Path

from primerecon.runtime import service


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE")
    parser.add_argument(
        "--overwrite",
        action="store_true",
        help="replace the data that the database holds",
    )
    parser.add_argument(
        "--without-keys",
        action="store_true",
        help="go on though its secrets cannot be decrypted",
    )
    parser.epilog = (
        "Stop the service first. Afterwards every account is halted until an approver resumes it."
    )


def run(args: argparse.Namespace) -> int:
    with service(migrate=False):
        from primerecon.backups.restoring import restore

        url = os.environ["DATABASE_URL"]
        print(
            "\n".join(
                restore(url, args.file, overwrite=args.overwrite, without_keys=args.without_keys),
            ),
        )
    print(
        (
            "Later changes to people, tokens, keys and policy are undone, revocations too."
            " Make them again."
        ),
    )
    return 0
