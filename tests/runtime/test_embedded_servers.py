import os
import stat
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import psutil
import psycopg
import pytest

from primerecon.runtime import Failure
from primerecon.runtime.home import stored_secret


def query(url, text):
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(text)
        return cursor.fetchall() if cursor.description else None


def answers(url):
    with suppress(psycopg.OperationalError):
        return query(url, "SELECT 1")


def test_commands_started_together_share_servers_that_stop_after_the_last(
    make_home,
    wait_until_gone,
):
    home = make_home("a home, with 'spaces' é " + "x" * 150)
    first, second = home.hold(), home.hold()
    database_url, *rest = home.first_line(first)
    assert home.first_line(second) == [database_url, *rest]
    servers = first.children(recursive=True) + second.children(recursive=True)
    settings = dict(query(database_url, "SELECT name, setting FROM pg_settings"))
    expected = {
        "fsync": "on",
        "jit": "off",
        "TimeZone": "UTC",
        "server_encoding": "UTF8",
        "listen_addresses": "",
    }
    assert {name: settings[name] for name in expected} == expected
    assert stat.S_IMODE((home.path / "run" / "postgres.sockets").stat().st_mode) == 0o700

    home.finish(first)
    assert answers(database_url)
    home.finish(second)
    assert not answers(database_url)
    wait_until_gone(servers)


@pytest.mark.slow
def test_servers_stop_when_their_only_user_is_killed(home, wait_until_gone):
    holder = home.hold()
    home.first_line(holder)
    servers = holder.children(recursive=True)
    assert {"postgres", "valkey-server"} <= {server.name() for server in servers}

    holder.kill()

    wait_until_gone(servers)
    assert not (home.path / "run" / "postgres.sockets").exists()


@pytest.mark.slow
@pytest.mark.parametrize("victims", ["command", "keepers", "everything"])
def test_data_survives_a_restart_straight_after_a_kill(home, victims):
    holder = home.hold()
    query(home.first_line(holder)[0], "CREATE TABLE kept AS SELECT 7 AS number")
    others = [] if victims == "command" else holder.children(recursive=victims == "everything")
    for process in (*others, holder):
        with suppress(psutil.NoSuchProcess):
            process.kill()

    assert query(home.first_line(home.hold())[0], "SELECT number FROM kept") == [(7,)]


@pytest.mark.slow
@pytest.mark.parametrize("victim", ["server", "keeper"])
def test_a_crashed_database_comes_back_at_the_same_address(
    home,
    victim,
    eventually,
    wait_until_gone,
):
    url = home.first_line(home.hold())[0]
    postmaster = psutil.Process(
        int((home.path / "postgres/data/postmaster.pid").read_text().split()[0]),
    )
    family = [postmaster, *postmaster.children()]

    (postmaster if victim == "server" else postmaster.parent().parent()).kill()

    wait_until_gone(family)
    assert eventually(lambda: answers(url)) == [(1,)]


@pytest.mark.slow
def test_two_homes_keep_apart(make_home):
    one, other = make_home("one"), make_home("other")
    holders = one.hold(), other.hold()
    assert set(one.first_line(holders[0])).isdisjoint(other.first_line(holders[1]))


@pytest.mark.slow
def test_a_database_that_cannot_start_says_why(home):
    home.finish(home.hold())
    (home.path / "postgres/data/PG_VERSION").write_text("9.6\n")

    _, errors = home.finish(home.python("manage.py", "showmigrations"), status=3)

    assert "database files are incompatible" in errors
    assert len(errors.splitlines()) == 1


@pytest.mark.slow
@pytest.mark.skipif(os.geteuid() != 0, reason="only root has to hand PostgreSQL to another account")
def test_as_root_a_closed_parent_folder_stays_closed_and_the_data_goes_elsewhere(make_home):
    home = make_home("closed/home")
    home.path.parent.mkdir(mode=0o700)

    _, errors = home.finish(home.hold())

    data = (home.path / "postgres").readlink()
    assert data.is_relative_to("/var/lib/primerecon")
    assert str(data) in errors
    assert stat.S_IMODE(home.path.parent.stat().st_mode) == 0o700


def test_racing_commands_agree_on_one_private_secret(tmp_path):
    with ThreadPoolExecutor(8) as pool:
        secrets = set(pool.map(stored_secret, [tmp_path / "key"] * 8))

    assert len(secrets) == 1
    assert [stat.S_IMODE(path.stat().st_mode) for path in tmp_path.iterdir()] == [0o600]


def test_an_emptied_secret_is_not_replaced(tmp_path):
    (tmp_path / "key").touch()
    with pytest.raises(Failure, match="is empty"):
        stored_secret(tmp_path / "key")
