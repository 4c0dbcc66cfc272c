"""Emptying a database quickly.

Django's flush rewrites every table and index, which takes longer than most tests do.
"""

from django.core.management import call_command
from django.db import ProgrammingError, connection

_EMPTY_EVERY_TABLE = """DO $$ DECLARE name text; BEGIN
    PERFORM pg_advisory_unlock_all();
    -- lifts foreign keys and the append-only triggers
    SET LOCAL session_replication_role = replica;
    FOR name IN SELECT tablename FROM pg_tables WHERE schemaname = current_schema() AND
        tablename <> 'django_migrations'
        AND pg_relation_size(quote_ident(tablename)) > 0
    LOOP EXECUTE format('DELETE FROM %I', name); END LOOP;
END $$"""


def empty_every_table():
    try:
        with connection.cursor() as cursor:
            cursor.execute(_EMPTY_EVERY_TABLE)
    except ProgrammingError:  # only a superuser may
        call_command("flush", interactive=False, verbosity=0)
