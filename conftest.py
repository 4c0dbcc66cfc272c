"""Gives each pytest process its own database and Redis keys, on throwaway servers unless the
environment names some.
"""

import atexit
import fcntl
import gc
import hashlib
import os
import shutil
import socket
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
import redis
from django.apps import apps
from django.db import connection

from primerecon.runtime.databases import connect, throwaway_database, with_database
from primerecon.runtime.dumps import dump, load
from primerecon.runtime.embedded import running
from primerecon.runtime.environment import apply_migrations, service
from primerecon.runtime.home import SECRET_FILES, new_secret, prepare_home
from primerecon.runtime.postgres_server import Postgres
from primerecon.runtime.redis_server import Redis

SCHEMAS = Path(__file__).resolve().parent / ".pytest_cache" / "schemas"
KRAKEN_URL_SCHEMES = {
    "KRAKEN_REST_URL": "http",
    "KRAKEN_FUTURES_URL": "http",
    "KRAKEN_PRIME_WS_URL": "ws",
    "KRAKEN_WS_URL": "ws",
}


def start_servers(stack):
    """The xdist workers inherit these URLs, and so share the controller's servers."""
    home = prepare_home(Path(tempfile.mkdtemp(prefix="primerecon-test-")))
    stack.callback(remove_home, home)
    os.environ["PRIMERECON_HOME"] = str(home)
    if not os.environ.get("DATABASE_URL"):
        os.environ["DATABASE_URL"] = stack.enter_context(running(Postgres(home, durable=False)))
    if not os.environ.get("REDIS_URL"):
        os.environ["REDIS_URL"] = stack.enter_context(running(Redis(home)))


def remove_home(home):
    shutil.rmtree((home / "postgres").resolve(), ignore_errors=True)
    shutil.rmtree(home)


def isolate_data(stack):
    """Done in the environment, so that a process which a test starts cannot reach real data
    either.
    """
    server = stack.enter_context(connect(os.environ["DATABASE_URL"]))
    name = stack.enter_context(throwaway_database(server))
    os.environ["DATABASE_URL"] = with_database(os.environ["DATABASE_URL"], name)
    os.environ["PRIMERECON_REDIS_PREFIX"] = f"{name}:"
    stack.callback(delete_keys, os.environ["REDIS_URL"], f"{name}:*")
    os.environ.update({variable: new_secret() for variable in SECRET_FILES})


def delete_keys(url, pattern):
    with redis.Redis.from_url(
        url.replace("redis+socket:", "unix:").replace("virtual_host=", "db="),
    ) as client:
        for key in client.scan_iter(pattern):
            client.delete(key)


def cut_off_kraken(stack):
    closed = stack.enter_context(socket.socket())
    # Bound but not listening: connections are refused, and nobody else can take it.
    closed.bind(("127.0.0.1", 0))
    for variable, scheme in KRAKEN_URL_SCHEMES.items():
        os.environ[variable] = f"{scheme}://127.0.0.1:{closed.getsockname()[1]}"


# This runs on import because the conftest files below import models before any hook is called.
resources = ExitStack()
atexit.register(resources.close)
start_servers(resources)
isolate_data(resources)
cut_off_kraken(resources)
resources.enter_context(service(migrate=False))
# With this set, pytest-django would load the settings in an xdist worker before the worker has its
# own database.
del os.environ["DJANGO_SETTINGS_MODULE"]


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: runs only with --slow")


def pytest_unconfigure():
    resources.close()


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        for item in items:
            if item.get_closest_marker("slow"):
                item.add_marker(pytest.mark.skip(reason="slow: pass --slow to run it"))


def pytest_collection_finish():
    gc.freeze()  # spares each collection a walk through Django and every test
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def django_db_setup(django_test_environment, django_db_blocker):
    """In place of pytest-django's, which migrates in every process and cannot drop a database that
    is still open.
    """
    url = os.environ["DATABASE_URL"]
    with connect(url) as server, throwaway_database(server) as name:
        connection.settings_dict["NAME"] = name
        with django_db_blocker.unblock():
            connection.close()
            fill(with_database(url, name), SCHEMAS / f"{migrations_digest(server)}.sql")
        yield


def fill(url, saved):
    """Migrating takes seconds, so it is done once for each state of the migrations, and its result
    is kept.
    """
    SCHEMAS.mkdir(parents=True, exist_ok=True)
    with (SCHEMAS / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if saved.exists():
            with saved.open("rb") as script:
                load(url, script)
            return
        apply_migrations()
        for outdated in SCHEMAS.glob("*.sql"):
            outdated.unlink()
        draft = SCHEMAS / "draft"
        draft.write_bytes(b"".join(dump(url)))
        draft.rename(saved)


def migrations_digest(server):
    digest = hashlib.sha256(str(server.info.server_version).encode())
    for app in apps.get_app_configs():
        for path in sorted(Path(app.path).glob("migrations/*.py")):
            digest.update(f"{app.label} {path.name}".encode() + path.read_bytes())
    return digest.hexdigest()[:16]


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).resolve().parent.parent / "shared"
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("PRIMERECON_REQUIRE_SHARED") else pytest.skip
        stop(f"the reference files are not at {folder}")
    return folder
