"""The folder that holds an installation's state."""

import base64
import os
import secrets
import tempfile
from contextlib import suppress
from pathlib import Path

import platformdirs

from primerecon.runtime.failure import Failure

SECRET_FILES = {
    "PRIMERECON_SECRET_KEY": "secret-key",
    "PRIMERECON_ENCRYPTION_KEYS": "encryption-keys",
}


def default_home() -> Path:
    """The home that the environment names, or else the platform's data folder.

    It may not exist yet.
    """
    named = os.environ.get("PRIMERECON_HOME")
    return Path(named).expanduser() if named else platformdirs.user_data_path("primerecon")


def prepare_home(home: Path | None = None) -> Path:
    home = (home or default_home()).absolute()
    try:
        home.mkdir(mode=0o700, parents=True, exist_ok=True)
        (home / "run").mkdir(mode=0o700, exist_ok=True)
        if (home / "run").stat().st_uid != os.geteuid():
            raise Failure(
                (
                    f"The home {home} belongs to another user. Run as that user,"
                    " or set PRIMERECON_HOME."
                ),
            )
        tempfile.TemporaryFile(dir=home).close()
    except OSError as error:
        raise Failure(
            (
                f"Cannot write to the home {home}: {error.strerror}."
                " Set PRIMERECON_HOME to a writable folder."
            ),
        ) from error
    return home.resolve()


def new_secret() -> str:
    """256 random bits, in the form that Fernet asks of a key."""
    return base64.urlsafe_b64encode(secrets.token_bytes(32)).decode()


def stored_secret(path: Path) -> str:
    if not path.exists():
        _create_secret(path)
    secret = path.read_text().strip()
    if not secret:
        raise Failure(f"{path} is empty. Restore it from a backup.")
    return secret


def _create_secret(path: Path) -> None:
    with tempfile.NamedTemporaryFile("w", dir=path.parent) as draft:
        print(new_secret(), file=draft, flush=True)
        os.fsync(draft.fileno())
        # A link never replaces a file, so commands that race all end up with the first one's
        # secret.
        with suppress(FileExistsError):
            os.link(draft.name, path)
    sync_folder(path.parent)


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
