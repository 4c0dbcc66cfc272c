"""The backup file: a ZIP of `database.sql` and `manifest.json`."""

import hashlib
import os
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import IO, Annotated

import msgspec

from accounts.errors import BadInput
from primerecon.runtime.home import sync_folder

FORMAT = 1
SCRIPT, MANIFEST = "database.sql", "manifest.json"


class _Versioned(msgspec.Struct, kw_only=True):
    format: int = FORMAT


class Manifest(_Versioned, kw_only=True):
    taken_at: Annotated[datetime, msgspec.Meta(tz=True)]  # just before the snapshot
    schema: str
    migrations: list[tuple[str, str]]
    key_fingerprints: list[str]  # of the encryption keys that its secrets need
    sha256: str = ""  # of the script


def write(path: Path, manifest: Manifest, script: Iterable[bytes]) -> None:
    """The file appears whole or not at all, and only its owner can read it."""
    digest = hashlib.sha256()
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".primerecon-backup-") as folder:
        draft = Path(folder, "draft")
        draft.touch(0o600)
        with draft.open("wb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                with archive.open(SCRIPT, "w", force_zip64=True) as member:
                    for chunk in script:
                        member.write(chunk)
                        digest.update(chunk)
                manifest.sha256 = digest.hexdigest()
                archive.writestr(MANIFEST, msgspec.json.encode(manifest))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    sync_folder(path.parent)


@contextmanager
def opened(path: Path) -> Iterator[tuple[Manifest, IO[bytes]]]:
    """The manifest and the script, once every byte has been checked."""
    try:
        archive = zipfile.ZipFile(path)
    except OSError as error:
        raise BadInput("unreadable", f"Cannot read {path}: {error.strerror}.") from error
    except zipfile.BadZipFile as error:
        raise BadInput(
            "not_a_backup",
            f"{path} is not a primerecon backup, or was cut short.",
        ) from error
    with archive:
        manifest = _checked(archive, path)
        with archive.open(SCRIPT) as script:
            yield manifest, script


def _checked(archive: zipfile.ZipFile, path: Path) -> Manifest:
    try:
        text = archive.read(MANIFEST)
        if (version := msgspec.json.decode(text, type=_Versioned).format) != FORMAT:
            raise BadInput(
                "unknown_format",
                f"{path} has format {version}, and this release reads format {FORMAT}.",
            )
        manifest, digest = msgspec.json.decode(text, type=Manifest), hashlib.sha256()
        with archive.open(SCRIPT) as script:
            while chunk := script.read(1 << 20):
                digest.update(chunk)
    except KeyError as error:
        raise BadInput("not_a_backup", f"{path} is not a primerecon backup.") from error
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, msgspec.MsgspecError) as error:
        raise BadInput("damaged", f"{path} is damaged: {error}") from error
    if digest.hexdigest() != manifest.sha256:
        raise BadInput("damaged", f"{path} is damaged: its data does not match its checksum.")
    return manifest
