"""Restoring a backup. Whatever can refuse does so before anything is changed."""

import time
from pathlib import Path

from django.conf import settings
from django.db import connection, transaction
from django.db.migrations.loader import MigrationLoader

from accounts.errors import BadInput, Conflict
from primerecon.backups import archive
from primerecon.backups.safeguards import make_safe
from primerecon.backups.taking import fingerprint
from primerecon.runtime.databases import Connection, advisory_lock, connect
from primerecon.runtime.dumps import load, schema_of
from primerecon.runtime.environment import RESTORE_MARK, SCHEMA_LOCK, apply_migrations
from settlement.db import execute

LEAVING_SECONDS = 2  # a closed connection stays listed for a moment


def restore(
    url: str,
    path: Path,
    *,
    overwrite: bool = False,
    without_keys: bool = False,
) -> list[str]:
    """Returns what was done, as sentences."""
    connection.close()
    with archive.opened(path) as (manifest, script), connect(url) as database:
        _require_known_migrations(manifest)
        if not without_keys:
            _require_keys(manifest)
        if manifest.schema != schema_of(database):
            raise Conflict(
                "other_schema",
                f"The backup is of the schema {manifest.schema}, which is not in use here.",
            )
        with advisory_lock(database, SCHEMA_LOCK):
            _require_solitude(database)
            if not overwrite and _holds_data(database):
                raise Conflict(
                    "not_empty",
                    "This database holds data. Pass --overwrite to replace all of it.",
                )
            load(url, script, first=f"CREATE SCHEMA IF NOT EXISTS {RESTORE_MARK}")
            apply_migrations()
            execute("ANALYZE")
            with transaction.atomic():
                done = make_safe(manifest.taken_at)
                execute(f"DROP SCHEMA {RESTORE_MARK}")
    return [f"Restored the backup of {manifest.taken_at:%Y-%m-%d %H:%M:%S} UTC.", *done]


def _require_known_migrations(manifest: archive.Manifest) -> None:
    known = MigrationLoader(None).disk_migrations
    replaced = {name for migration in known.values() for name in migration.replaces}
    if unknown := [
        name for name in manifest.migrations if name not in known and name not in replaced
    ]:
        raise BadInput(
            "newer",
            f"A newer release made this backup: it has the migration {'.'.join(unknown[0])}.",
        )


def _require_keys(manifest: archive.Manifest) -> None:
    if set(manifest.key_fingerprints) - set(map(fingerprint, settings.ENCRYPTION_KEYS)):
        place = settings.ENCRYPTION_KEY_FILE or "PRIMERECON_ENCRYPTION_KEYS"
        raise Conflict(
            "keys_missing",
            f"The backup's secrets need an encryption key that is not in {place}."
            " Put the old keys there. "
            "If they are lost, pass --without-keys, and enter every secret again.",
        )


def _require_solitude(database: Connection) -> None:
    """Each worker and beat keeps a connection open for its heartbeat, on whichever host it runs."""
    others = """SELECT FROM pg_stat_activity
        WHERE datname = current_database() AND usename = current_user AND pid <> pg_backend_pid()"""
    deadline = time.monotonic() + LEAVING_SECONDS
    while count := database.execute(others).rowcount:
        if time.monotonic() > deadline:
            raise Conflict(
                "running",
                f"The database is in use (connections: {count}). Stop the service first.",
            )
        time.sleep(0.1)


def _holds_data(database: Connection) -> bool:
    """One that was only migrated, and has neither people nor accounts, has nothing to lose."""
    tables = {
        name
        for (name,) in database.execute(
            "SELECT tablename FROM pg_tables WHERE schemaname = current_schema",
        )
    }
    if not {"accounts_user", "accounts_account"} <= tables:
        return bool(tables)
    return (
        database.execute(
            "SELECT FROM accounts_user UNION ALL SELECT FROM accounts_account LIMIT 1",
        ).rowcount
        > 0
    )
