import argparse
import fcntl
import os
import sys
from pathlib import Path

from primerecon.runtime import service
from primerecon.runtime.home import new_secret, sync_folder

EXIT_UNREADABLE = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")
    rotate = actions.add_parser("rotate", help="encrypt every stored secret again, under a new key")
    rotate.add_argument(
        "--no-new-key",
        action="store_true",
        help="use the home's present first key",
    )


def run(args: argparse.Namespace) -> int:
    keys_are_the_homes = not os.environ.get("PRIMERECON_ENCRYPTION_KEYS")
    with service():
        from django.conf import settings

        from accounts.access import SERVICE
        from accounts.secrets.rotation import reseal_everything

        if keys_are_the_homes and not args.no_new_key:
            add_first_key(Path(settings.ENCRYPTION_KEY_FILE))
            print(
                (
                    f"Put a new key ahead of the old in {settings.ENCRYPTION_KEY_FILE}."
                    " Back that file up."
                ),
            )
        rotation = reseal_everything(actor=SERVICE)
    print(f"Secrets moved under the first key: {rotation.resealed}.")
    for row in rotation.unreadable:
        print(f"primerecon: No key opens {row}.", file=sys.stderr)
    return EXIT_UNREADABLE if rotation.unreadable else 0


def add_first_key(path: Path) -> None:
    """The file is replaced whole, and is on disk before anything is sealed with the new key."""
    draft = path.with_name(f"{path.name}.new")
    with path.with_name(f"{path.name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # two rotations at once must not lose either key
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w") as file:
            print(f"{new_secret()},{path.read_text().strip()}", file=file, flush=True)
            os.fsync(file.fileno())
        draft.replace(path)
        sync_folder(path.parent)
