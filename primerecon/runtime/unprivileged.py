"""PostgreSQL refuses to run as root.

This finds it an account, and places its files where that account can reach.

No account is added, and no folder is changed but the home and our own folder under /var/lib.
"""

import hashlib
import os
import pwd
import shutil
import stat
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from primerecon.runtime.failure import Failure
from primerecon.runtime.home import sync_folder

ACCOUNT_NAMES = ("primerecon", "postgres", "nobody")
SYSTEM_FOLDER = Path("/var/lib/primerecon")


class Account(NamedTuple):
    uid: int
    gid: int


def account_for(folder: Path) -> Account:
    """The account that owns the database's folder already, or else the most fitting one."""
    if folder.exists() and (status := folder.stat()).st_uid != 0:
        return Account(status.st_uid, status.st_gid)
    for name in ACCOUNT_NAMES:
        with suppress(KeyError):
            entry = pwd.getpwnam(name)
            return Account(entry.pw_uid, entry.pw_gid)
    raise Failure(
        "PostgreSQL cannot run as root, and there is no account named nobody. Run as another user.",
    )


def reachable_folder(folder: Path, account: Account) -> Path:
    """Make the database's folder in the home, or elsewhere with a link to it from the home."""
    home = folder.parent
    if not folder.is_symlink():
        if _can_execute(home.parent, account):
            let_through(home)
            folder.mkdir(mode=0o700, exist_ok=True)
        elif folder.exists():
            raise Failure(
                f"PostgreSQL's account (uid {account.uid}) cannot reach {folder}. Move the home.",
            )
        else:
            folder.symlink_to(tempfile.mkdtemp(prefix="postgres-", dir=_system_folder()))
            sync_folder(SYSTEM_FOLDER)
            sync_folder(home)
            _say(
                (
                    f"PostgreSQL cannot run as root or reach {home},"
                    f" so its data is kept in {folder.readlink()}"
                ),
            )
    if not folder.exists():
        raise Failure(
            (
                f"The database is missing: {folder} links to {folder.readlink()},"
                " which does not exist."
            ),
        )
    if folder.stat().st_uid != account.uid:
        # Restoring a backup can leave it all owned by root.
        for path in (*folder.rglob("*"), folder.resolve()):
            os.chown(path, *account, follow_symlinks=False)
    return folder.resolve()


def let_through(home: Path) -> None:
    """Other accounts can then pass through the home, but neither list it nor read its files."""
    home.chmod(home.stat().st_mode | stat.S_IXGRP | stat.S_IXOTH)


def reachable_installation(installation: Path, account: Account) -> Path:
    if _can_execute(installation / "bin" / "postgres", account):
        return installation
    package = installation.parent
    version = hashlib.sha256((installation / "bin" / "postgres").read_bytes()).hexdigest()[:16]
    copy = _system_folder() / f"programs-{version}"
    if not copy.exists():
        with tempfile.TemporaryDirectory(dir=SYSTEM_FOLDER) as scratch:
            draft = Path(scratch, "draft")
            # The programs find their libraries by a relative path, so the layout is kept.
            for source in (
                installation,
                *package.glob(".dylibs"),
                *package.parent.glob(f"{package.name}.libs"),
            ):
                shutil.copytree(source, draft / source.relative_to(package.parent))
            for path in (draft, *draft.rglob("*")):
                path.chmod(0o755)
            try:
                draft.rename(copy)
            except OSError:
                if not copy.exists():  # Otherwise another home made the same copy first.
                    raise
        _say(
            (
                f"PostgreSQL cannot run as root or reach {installation},"
                f" so its programs were copied to {copy}"
            ),
        )
    return copy / installation.relative_to(package.parent)


def _can_execute(path: Path, account: Account) -> bool:
    probe = ["/bin/sh", "-c", 'test -x "$1"', "sh", str(path)]
    return (
        subprocess.run(
            probe,
            user=account.uid,
            group=account.gid,
            extra_groups=[],
            env={},
        ).returncode
        == 0
    )


def _system_folder() -> Path:
    with suppress(FileExistsError):
        SYSTEM_FOLDER.mkdir()
        SYSTEM_FOLDER.chmod(0o755)
    return SYSTEM_FOLDER


def _say(message: str) -> None:
    print(message, file=sys.stderr)
