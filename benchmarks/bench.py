"""What the parts of a run share: one server, and a loaded database for each size."""

import os
import shutil
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from benchmarks.children import Result, child
from benchmarks.dataset import Dataset
from primerecon.runtime.databases import connect, with_database
from primerecon.runtime.embedded import running
from primerecon.runtime.home import SECRET_FILES, new_secret, prepare_home
from primerecon.runtime.postgres_server import Postgres
from primerecon.runtime.redis_server import Redis

_KRAKEN_SCHEMES = {"REST": "http", "FUTURES": "http", "PRIME_WS": "ws", "WS": "ws"}


class Loaded(NamedTuple):
    """A database that has gone from files to an answer, and what each step took."""

    url: str
    data: Dataset
    trades: Result
    books: Result
    match: Result


class Bench:
    def __init__(self, folder: Path, server_url: str, redis_url: str) -> None:
        self.folder, self.server_url, self.redis_url = folder, server_url, redis_url
        self._loaded: dict[int, Loaded] = {}
        self._furnished: set[int] = set()

    def database(self, name: str) -> str:
        with connect(self.server_url) as server:
            server.execute(f"CREATE DATABASE {name} TEMPLATE {self._template}")
        return with_database(self.server_url, name)

    def loaded(self, size: int) -> Loaded:
        if size not in self._loaded:
            say(f"Importing and matching {size:,} trades")
            data = run("", "dataset.generate", self.folder / str(size), size).value
            url = self.database(f"trades_{size}")
            tidy(url)
            trades, books = (
                run(url, "work.import_file", data, path) for path in (data.trades, data.books)
            )
            self._loaded[size] = Loaded(url, data, trades, books, run(url, "work.full_match", data))
            tidy(url)
        return self._loaded[size]

    def furnished(self, size: int) -> str:
        """The loaded database, with all else that the pages show."""
        loaded = self.loaded(size)
        if size not in self._furnished:
            say(f"Adding batches, ledger entries and balances to {size:,} trades")
            run(loaded.url, "furnishing.furnish", loaded.data)
            tidy(loaded.url)
            self._furnished.add(size)
        return loaded.url

    @cached_property
    def peers(self) -> str:
        """A folder with the peers in it, so that the service's own environment never holds them."""
        say("Installing datacompy and Polars")
        target, requirements = (
            str(self.folder / "peers"),
            Path(__file__).with_name("requirements.txt"),
        )
        uv = shutil.which(
            "uv",
            path=os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()]),
        )
        install = (
            [uv, "pip", "install", "--python", sys.executable]
            if uv
            else [sys.executable, "-m", "pip", "install"]
        )
        subprocess.run(
            [*install, "--quiet", "--require-hashes", "--target", target, "-r", requirements],
            check=True,
        )
        return target

    @cached_property
    def _template(self) -> str:
        with connect(self.server_url) as server:
            server.execute("CREATE DATABASE migrated")
        run(with_database(self.server_url, "migrated"), "bench.migrate")
        return "migrated"


@contextmanager
def new_bench() -> Iterator[Bench]:
    """Nothing of an installation is read or touched, and Kraken's addresses lead to a closed port
    of our own.
    """
    with TemporaryDirectory(prefix="primerecon-benchmark-") as name, socket.socket() as closed:
        Path(name).chmod(0o711)  # under root, PostgreSQL runs as another user
        closed.bind(("127.0.0.1", 0))
        for variable in [variable for variable in os.environ if variable.startswith("PRIMERECON_")]:
            del os.environ[variable]
        home = prepare_home(Path(name, "home"))
        home.chmod(0o711)
        os.environ.update({variable: new_secret() for variable in SECRET_FILES}, REDIS_URL="")
        os.environ.update(kraken_at(closed.getsockname()[1]), PRIMERECON_HOME=str(home))
        with running(Postgres(home)) as server_url, running(Redis(home)) as redis_url:
            yield Bench(Path(name), server_url, redis_url)


def kraken_at(port: int) -> dict[str, str]:
    return {
        f"KRAKEN_{name}_URL": f"{scheme}://127.0.0.1:{port}"
        for name, scheme in _KRAKEN_SCHEMES.items()
    }


def run(database_url: str, name: str, *args: object) -> Result:
    with child(database_url) as call:
        return call(name, *args)


def migrate() -> None:
    from primerecon.runtime.environment import apply_migrations

    apply_migrations()


def tidy(url: str) -> None:
    """So that one measurement's vacuum and checkpoint do not fall into the next."""
    with connect(url) as database:
        database.execute("VACUUM ANALYZE")
        database.execute("CHECKPOINT")


def say(progress: str) -> None:
    print(f"{progress} (load {os.getloadavg()[0]:.1f})", file=sys.stderr, flush=True)
