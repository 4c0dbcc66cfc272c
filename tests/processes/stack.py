"""docker-compose.yml without Docker: its very commands, on the image's files, against Debian's
PostgreSQL and Redis.
"""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import yaml

from primerecon.runtime.home import new_secret
from primerecon.runtime.tether import Program, Tether

CHECKOUT = Path(__file__).resolve().parents[2]
PATIENCE_SECONDS = 180
# Two hosts' worth of the parts that call Kraken or keep time.
REPLICAS = {"web": 1, "payments": 2, "polling": 2, "checks": 1, "bulk": 1, "beat": 2}


def debian_postgres():
    return max(
        Path("/usr/lib/postgresql").glob("*/bin"),
        key=lambda path: float(path.parent.name),
        default=None,
    )


def eventually(condition, explain=str):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting. {explain()}"
        time.sleep(0.25)
    return result


def free_ports(count):
    listeners = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [listener.getsockname()[1] for listener in listeners]
    for listener in listeners:
        listener.close()
    return ports


class Container:
    """A process group that ends with the test process, however that ends."""

    def __init__(self, command, env, log, folder, **options):
        shell = ["/bin/sh", "-c", 'log=$1; shift; exec "$@" >>"$log" 2>&1', "sh", str(log)]
        settings = ["env", "-i", *(f"{name}={value}" for name, value in env.items())]
        log.touch()
        log.chmod(0o666)
        self.tether = Tether(Program([*shell, *settings, *command], folder=str(folder), **options))

    def processes(self):
        return (
            psutil.Process(self.tether._process.pid).children(recursive=True)
            if self.tether.is_running()
            else []
        )

    def kill(self):
        """Returns its processes, whose ids stay taken until the system has reaped them."""
        family = self.processes()  # PostgreSQL's children leave the group
        for process in family:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self.tether.kill()
        return family


class Stack:
    def __init__(self, folder, settings):
        self.folder, self.running = folder, {}
        self.ports = dict(zip(("postgres", "redis", "web"), free_ports(3), strict=True))
        names = re.findall(
            r"^(\w+)=$",
            (CHECKOUT / "deploy" / "example.env").read_text(),
            re.MULTILINE,
        )
        self.secrets = {name: new_secret() for name in names}
        self.dotenv = self.secrets | settings
        self.services = yaml.safe_load(
            self._localised((CHECKOUT / "docker-compose.yml").read_text()),
        )["services"]
        dockerfile = (CHECKOUT / "Dockerfile").read_text()
        self.entrypoint = json.loads(re.search(r"^ENTRYPOINT (.*)", dockerfile, re.MULTILINE)[1])
        for source, target in re.findall(r"^COPY (\w+) (\w+)$", dockerfile, re.MULTILINE):
            shutil.copytree(CHECKOUT / source, folder / "app" / target)
        path = f"{Path(sys.executable).parent}:{debian_postgres()}:/usr/bin:/bin"
        self.image = {
            "PATH": path,
            "PYTHONPATH": str(folder / "app"),
            "PRIMERECON_HOME": str(folder / "home"),
        }
        owner = {"user": 65534, "group": 65534}  # nobody
        self.postgres_owner = owner if os.geteuid() == 0 else {}

    def _localised(self, text):
        """Fills in the variables, and moves each address to loopback."""
        text = text.replace('"8000"', f'"{self.ports["web"]}"').replace("0.0.0.0", "127.0.0.1")
        text = re.sub(
            r"@(postgres|redis):\d+",
            lambda found: f"@127.0.0.1:{self.ports[found[1]]}",
            text,
        )
        return re.sub(
            r"\$\{(\w+):(?:-([^}]*)|\?[^}]*)\}",
            lambda found: found[2] or self.dotenv[found[1]],
            text,
        )

    def environment(self, name):
        service = self.services[name]
        dotenv = self.dotenv if "env_file" in service else {}
        return (
            self.image | dotenv | service["environment"] | {"PGPORT": str(self.ports["postgres"])}
        )

    def up(self):
        self._create_database()
        self.start("postgres", "redis")
        user = self.environment("postgres")["POSTGRES_USER"]
        password = {"PGPASSWORD": self.secrets["POSTGRES_PASSWORD"]}
        eventually(lambda: self.is_healthy("postgres") and self.is_healthy("redis"), self.log)
        self._run(
            ["createdb", "-h", "127.0.0.1", "-U", user, user],
            self.environment("postgres") | password,
        )
        self._run(
            [*self.entrypoint, *self.services["migrate"]["command"]],
            self.environment("migrate"),
        )
        self.start(*REPLICAS)

    def _create_database(self):
        (data := self.folder / "postgres").mkdir(mode=0o700)
        (password := self.folder / "password").write_text(self.secrets["POSTGRES_PASSWORD"])
        if self.postgres_owner:
            shutil.chown(data, **self.postgres_owner)
        user = self.environment("postgres")["POSTGRES_USER"]
        options = [
            f"--username={user}",
            f"--pwfile={password}",
            "--auth=scram-sha-256",
            "-E",
            "UTF8",
            "--no-sync",
        ]
        self._run(["initdb", "-D", data, *options], self.image, **self.postgres_owner)

    def start(self, *names):
        """Bring each service up to its number of replicas."""
        for name in names:
            alive = self.running[name] = [
                one for one in self.running.get(name, []) if one.tether.is_running()
            ]
            while len(alive) < REPLICAS.get(name, 1):
                alive.append(self._container(name))

    def _container(self, name):
        command, options = self.services[name]["command"], {}
        if name == "postgres":
            command = [*command, "-D", "postgres", "-h", "127.0.0.1", "-k", ""]
            options = self.postgres_owner | {"stop_signal": signal.SIGINT}
        elif name == "redis":
            command = [*command, "--bind", "127.0.0.1", "--port", str(self.ports["redis"])]
        else:
            command = [*self.entrypoint, *command]
        return Container(
            command,
            self.environment(name),
            self.folder / f"{name}.log",
            self.folder,
            **options,
        )

    def kill(self, *names):
        killed = [
            process
            for name in names
            for container in self.running.pop(name)
            for process in container.kill()
        ]
        eventually(lambda: not any(process.is_running() for process in killed))

    def down(self):
        self.kill(*(name for name in list(self.running) if name != "postgres"))
        for container in self.running.pop("postgres", []):
            container.tether.stop()

    def is_healthy(self, name):
        _, program, *arguments = self.services[name]["healthcheck"]["test"]
        port = ["-p", str(self.ports["redis"])] if name == "redis" else []
        return (
            self._run([program, *port, *arguments], self.environment(name), status=None).returncode
            == 0
        )

    def command(self, *arguments, status=0):
        result = self._run(
            [*self.entrypoint, *arguments],
            self.environment("command"),
            status=status,
        )
        return result.stderr if status else result.stdout

    def _run(self, command, env, status=0, **options):
        result = subprocess.run(
            command,
            env=env,
            cwd=self.folder,
            capture_output=True,
            text=True,
            **options,
        )
        assert status in (None, result.returncode), result.stderr
        return result

    def lines(self, name):
        return (self.folder / f"{name}.log").read_text().splitlines()

    def log(self):
        return "\n".join(
            line[:600] for name in self.running if name != "web" for line in self.lines(name)[-6:]
        )
