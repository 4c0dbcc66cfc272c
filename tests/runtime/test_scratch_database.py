import os
import secrets

import psycopg
import pytest

from primerecon.runtime.databases import connect, own_databases, throwaway_database, with_database

USER = """
import os, sys
from primerecon.runtime import scratch_database
with scratch_database():
    from django.db import connection
    with connection.cursor() as cursor:
        cursor.execute("SELECT count(*) FROM django_session")
        rows = cursor.fetchone()[0]
        cursor.execute("INSERT INTO django_session VALUES ('key', '', now())")
    loaded_migrations = any(".0001_" in name for name in sys.modules)
    print(
        connection.settings_dict["NAME"],
        rows,
        loaded_migrations,
        repr(os.environ["REDIS_URL"]),
        flush=True,
    )
    sys.stdin.read()
"""


@pytest.fixture
def server():
    with connect(os.environ["DATABASE_URL"]) as connection:
        yield connection


@pytest.mark.slow
def test_runs_at_once_get_empty_databases_and_only_the_first_migrates(home):
    runs = [home.python("-c", USER) for _ in range(3)]

    names, rows, loaded_migrations, _ = zip(*map(home.first_line, runs), strict=True)

    assert len(set(names)) == 3
    assert set(rows) == {"0"}
    assert sorted(loaded_migrations) == ["False", "False", "True"]
    assert not (home.path / "run" / "redis.log").exists()


@pytest.mark.slow
def test_a_named_server_is_used_and_left_clean_and_a_named_redis_is_not_used(home, server):
    run = home.python(
        "-c",
        USER,
        DATABASE_URL=os.environ["DATABASE_URL"],
        REDIS_URL=os.environ["REDIS_URL"],
    )
    name, *_, redis_url = home.first_line(run)
    assert name in own_databases(server)

    home.finish(run)

    assert name not in own_databases(server)
    assert redis_url == "''"
    assert not home.path.exists()


@pytest.mark.slow
def test_a_role_that_may_not_create_databases_falls_back_on_the_embedded_server(home, server):
    role = f"limited_{secrets.token_hex(4)}"
    try:
        server.execute(f"CREATE ROLE {role} LOGIN PASSWORD '{role}'")
    except psycopg.errors.InsufficientPrivilege:
        pytest.skip("DATABASE_URL may not create roles")
    try:
        url = os.environ["DATABASE_URL"]
        url += f"{'&' if '?' in url else '?'}user={role}&password={role}"
        home.finish(home.python("-c", USER, DATABASE_URL=url))
    finally:
        server.execute(f"DROP ROLE {role}")

    assert (home.path / "postgres" / "data").is_dir()


def test_an_abandoned_database_is_swept_and_one_in_use_is_not(server):
    abandoned = f"primerecon_scratch_{secrets.token_hex(8)}"
    with (
        throwaway_database(server) as in_use,
        connect(with_database(os.environ["DATABASE_URL"], in_use)) as other,
    ):
        server.execute(f"CREATE DATABASE {abandoned} TEMPLATE template0")
        with throwaway_database(other):
            names = own_databases(server)

    assert in_use in names
    assert abandoned not in names


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        (
            "postgres://u:p%40@db:6/real?sslmode=require",
            "postgres://u:p%40@db:6/new?sslmode=require",
        ),
        ("postgresql:///real?host=/run/pg&dbname=real", "postgresql:///new?host=/run/pg"),
    ],
)
def test_a_url_is_pointed_at_another_database(url, expected):
    assert with_database(url, "new") == expected
