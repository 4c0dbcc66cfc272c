"""Taking a backup.

It goes by the database's own catalogue, so it also works before an upgrade's migrations.
"""

import hashlib
from contextlib import suppress
from pathlib import Path

from cryptography.fernet import Fernet, InvalidToken
from django.conf import settings
from django.utils import timezone
from psycopg import sql

from accounts.errors import Conflict
from primerecon.backups import archive
from primerecon.runtime.databases import Connection, connect
from primerecon.runtime.dumps import dump, schema_of
from primerecon.runtime.environment import is_empty, schema_turn


def back_up(url: str, path: Path) -> archive.Manifest:
    with connect(url) as database:
        # not held through the dump, or no process could start meanwhile
        with schema_turn(database):
            manifest = archive.Manifest(
                taken_at=timezone.now(),
                schema=schema_of(database),
                migrations=_migrations(database),
                key_fingerprints=_keys_in_use(database),
            )
        archive.write(path, manifest, dump(url))
    return manifest


def fingerprint(key: str) -> str:
    return hashlib.sha256(f"backup:{key}".encode()).hexdigest()[:12]


def _migrations(database: Connection) -> list[tuple[str, str]]:
    if is_empty(database):
        raise Conflict(
            "empty",
            "This database holds nothing. Check PRIMERECON_HOME or DATABASE_URL.",
        )
    return [
        (app, name)
        for app, name in database.execute("SELECT app, name FROM django_migrations ORDER BY id")
    ]


def _keys_in_use(database: Connection) -> list[str]:
    columns = database.execute(
        """SELECT column_name, table_name FROM information_schema.columns
        WHERE table_schema = current_schema() AND starts_with(column_name, 'sealed')""",
    )
    query = sql.SQL("SELECT {0} FROM {1} WHERE {0} <> ''")
    sealed = [
        text
        for names in columns
        for (text,) in database.execute(query.format(*map(sql.Identifier, names)))
    ]
    return [
        fingerprint(key)
        for key in settings.ENCRYPTION_KEYS
        if any(_opens(key, text) for text in sealed)
    ]


def _opens(key: str, sealed: str) -> bool:
    with suppress(InvalidToken, ValueError):
        Fernet(key).decrypt(sealed)
        return True
    return False
