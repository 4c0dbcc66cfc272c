"""Fills in the environment that the settings read, then starts Django."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from primerecon.runtime.databases import Connection, advisory_lock, connect
from primerecon.runtime.embedded import running
from primerecon.runtime.failure import Failure, first_line
from primerecon.runtime.home import SECRET_FILES, prepare_home, stored_secret
from primerecon.runtime.postgres_server import Postgres
from primerecon.runtime.redis_server import Redis

SETTINGS_MODULE = "primerecon.settings"
SCHEMA_LOCK = "primerecon migrations"
# A schema of this name exists from the commit of a restore's rows until they have been made safe to
# act on.
RESTORE_MARK = "primerecon_restoring"


@contextmanager
def service(home: Path | None = None, *, migrate: bool = True) -> Iterator[None]:
    """Django, ready to use on the home's servers or on those that the environment names.

    Once per process.
    """
    with ExitStack() as stack:
        for name, file_name in SECRET_FILES.items():
            if not os.environ.get(name):
                stack.enter_context(exported(name, stored_secret(prepare_home(home) / file_name)))
        for name, server in (("DATABASE_URL", Postgres), ("REDIS_URL", Redis)):
            if not os.environ.get(name):
                url = stack.enter_context(running(server(prepare_home(home))))
                stack.enter_context(exported(name, url))
        if migrate:
            with connect(os.environ["DATABASE_URL"]) as connection:
                stack.enter_context(django_started())
                with schema_turn(connection):
                    apply_migrations()
        else:
            stack.enter_context(django_started())
        import primerecon.celery  # noqa: F401  Tasks are published through the current app.

        yield


@contextmanager
def schema_turn(database: Connection) -> Iterator[None]:
    """Wait out any migration or restore, and keep others from starting one."""
    with advisory_lock(database, SCHEMA_LOCK):
        if database.execute("SELECT FROM pg_namespace WHERE nspname = %s", [RESTORE_MARK]).rowcount:
            raise Failure(
                (
                    "A restore was cut off before it finished."
                    " Run `primerecon restore --overwrite` again."
                ),
            )
        yield


def is_empty(database: Connection) -> bool:
    return database.execute("SELECT WHERE to_regclass('django_migrations') IS NULL").rowcount > 0


@contextmanager
def exported(name: str, value: str) -> Iterator[None]:
    previous = os.environ.get(name)
    os.environ[name] = value
    try:
        yield
    finally:
        if previous is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = previous


@contextmanager
def django_started() -> Iterator[None]:
    import django
    from django.core.exceptions import ImproperlyConfigured
    from django.db import connections

    os.environ["DJANGO_SETTINGS_MODULE"] = SETTINGS_MODULE
    try:
        django.setup()
    except ImproperlyConfigured as error:
        raise Failure(first_line(error)) from error
    try:
        yield
    finally:
        connections.close_all()


def apply_migrations() -> None:
    from django.core.management import call_command
    from django.db import connection
    from django.db.migrations.executor import MigrationExecutor

    executor = MigrationExecutor(connection)
    if executor.migration_plan(executor.loader.graph.leaf_nodes()):
        call_command("migrate", interactive=False, verbosity=0, skip_checks=True)
