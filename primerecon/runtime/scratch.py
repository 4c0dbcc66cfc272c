"""An empty, migrated database for one command.

It is cloned from a template, so that no migration has to be loaded.
"""

import hashlib
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import django
from psycopg import errors, sql

from primerecon.runtime.databases import (
    Connection,
    advisory_lock,
    connect,
    drop_database,
    own_databases,
    throwaway_database,
    with_database,
)
from primerecon.runtime.embedded import IMPORT_ROOT, running
from primerecon.runtime.environment import apply_migrations, django_started, exported
from primerecon.runtime.home import SECRET_FILES, new_secret, prepare_home
from primerecon.runtime.postgres_server import Postgres

TEMPLATE_PREFIX = "primerecon_template_"
SCHEMA_SOURCES = (
    "accounts/**/migrations/*.py",
    "settlement/**/migrations/*.py",
    "primerecon/settings.py",
)


@contextmanager
def scratch_database() -> Iterator[None]:
    """Django, ready to use on a database that is dropped afterwards. Once per process."""
    with ExitStack() as stack:
        url = os.environ.get("DATABASE_URL", "")
        if not (url and _may_create_databases(url)):
            url = stack.enter_context(running(Postgres(prepare_home())))
        server = stack.enter_context(connect(url))
        # A task published from here must never reach the workers of a real service.
        environment = {"REDIS_URL": ""}
        for variable, value in (
            environment | {variable: new_secret() for variable in SECRET_FILES}
        ).items():
            stack.enter_context(exported(variable, value))
        template = _template_name(server)
        with advisory_lock(server, TEMPLATE_PREFIX):
            has_template = template in own_databases(server)
            name = stack.enter_context(
                throwaway_database(server, template=template if has_template else "template0"),
            )
            server.execute(
                sql.SQL("ALTER DATABASE {} SET synchronous_commit = off").format(
                    sql.Identifier(name),
                ),
            )
            stack.enter_context(exported("DATABASE_URL", with_database(url, name)))
            if not has_template:
                stack.enter_context(django_started())
                _migrate_and_save(server, name, template)
        if has_template:
            stack.enter_context(django_started())
        yield


def _may_create_databases(url: str) -> bool:
    query = (
        "SELECT FROM pg_roles WHERE rolname = current_user AND (rolcreatedb OR rolsuper) AND NOT"
        " pg_is_in_recovery()"
    )
    with connect(url) as server:
        return server.execute(query).rowcount > 0


def _template_name(server: Connection) -> str:
    digest = hashlib.sha256(f"{django.__version__} {server.info.user}".encode())
    for path in sorted(path for pattern in SCHEMA_SOURCES for path in IMPORT_ROOT.glob(pattern)):
        digest.update(f"\0{path.relative_to(IMPORT_ROOT)}\0".encode() + path.read_bytes())
    return TEMPLATE_PREFIX + digest.hexdigest()[:16]


def _migrate_and_save(server: Connection, name: str, template: str) -> None:
    """The template is a copy of a finished database, so a killed run cannot leave half of one."""
    from django.db import connections

    apply_migrations()
    connections.close_all()
    for outdated in own_databases(server):
        if outdated.startswith(TEMPLATE_PREFIX) and outdated != template:
            drop_database(server, outdated)
    create = sql.SQL("CREATE DATABASE {} TEMPLATE {} ALLOW_CONNECTIONS false")
    # Advisory locks are per database, so a command connected to another one may have saved it
    # meanwhile.
    with suppress(errors.DuplicateDatabase, errors.UniqueViolation):
        server.execute(create.format(sql.Identifier(template), sql.Identifier(name)))
