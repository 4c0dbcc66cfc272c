import argparse
import os
from pathlib import Path

from accounts.errors import BadInput
from primerecon.runtime import service


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE")
    parser.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")
    parser.epilog = "The service can go on running. The encryption keys are not put in the file."


def run(args: argparse.Namespace) -> int:
    _check_place(args.file, overwrite=args.overwrite)
    with service(migrate=False):
        from django.conf import settings

        from primerecon.backups.taking import back_up

        manifest = back_up(os.environ["DATABASE_URL"], args.file)
    place = settings.ENCRYPTION_KEY_FILE or "PRIMERECON_ENCRYPTION_KEYS"
    print(f"Wrote {args.file}: the database as of {manifest.taken_at:%Y-%m-%d %H:%M:%S} UTC.")
    print(
        (
            f"The encryption keys are NOT in it. Keep a copy of {place} elsewhere,"
            " or its secrets cannot be read."
        ),
    )
    return 0


def _check_place(path: Path, *, overwrite: bool) -> None:
    if not path.parent.is_dir():
        raise BadInput("no_folder", f"There is no folder {path.parent}.")
    if path.exists() and not path.is_file():
        raise BadInput("not_a_file", f"{path} is not an ordinary file.")
    if path.exists() and not overwrite:
        raise BadInput("exists", f"{path} exists. Pass --overwrite to replace it.")
