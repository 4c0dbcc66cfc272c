import os
import shutil
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import httpx
import pytest

from kraken_gateway.sandbox import Sandbox
from tests.processes.stack import Stack, debian_postgres, eventually


class Service:
    """The running stack, its practice Kraken, and three people who use its API."""

    def __init__(self, stack, sandbox, exits):
        self.stack, self.sandbox, self.firms = stack, sandbox, {}
        address = f"http://127.0.0.1:{stack.ports['web']}"

        def client(path, token):
            headers = {"Authorization": f"Bearer {token}"}
            return exits.enter_context(
                httpx.Client(base_url=address + path, headers=headers, timeout=60, trust_env=False),
            )

        self.monitor = client("", stack.secrets["PRIMERECON_METRICS_TOKEN"])
        self.admin, self.operator, self.approver = (
            client(
                "/api/v1/",
                stack.command("user", "add", role, "--role", role, "--token").splitlines()[-1],
            )
            for role in ("admin", "operator", "approver")
        )
        self.await_trouble([])

    def trouble(self):
        with suppress(httpx.TransportError):
            return [
                name
                for name, state in self.monitor.get("/readyz").json()["checks"].items()
                if state != "ok"
            ]
        return ["web"]

    def await_trouble(self, names):
        eventually(lambda: self.trouble() == names, lambda: f"{self.trouble()}\n{self.stack.log()}")

    def get(self, path):
        return self.admin.get(path).raise_for_status().json()

    def until(self, path, condition):
        eventually(
            lambda: condition(self.get(path)),
            lambda: f"{self.get(path)}\n{self.stack.log()}",
        )
        return self.get(path)


@pytest.fixture(scope="module")
def service():
    if not (debian_postgres() and shutil.which("redis-server")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            "install Debian's postgresql and redis-server",
        )
    with ExitStack() as exits:
        folder = Path(
            exits.enter_context(
                tempfile.TemporaryDirectory(prefix="primerecon-stack-", dir="/tmp"),
            ),
        )
        folder.chmod(0o755)
        sandbox = exits.enter_context(Sandbox())
        settings = {
            "KRAKEN_REST_URL": sandbox.rest_url,
            "KRAKEN_PRIME_WS_URL": sandbox.prime_ws_url,
            "KRAKEN_WS_URL": sandbox.ws_url,
            "KRAKEN_FUTURES_URL": sandbox.futures_url,
            "PRIMERECON_HISTORY_CALL_COST": "2",
            "PRIMERECON_GRACE_SECONDS": "5",
        }
        stack = Stack(folder, settings)
        exits.callback(stack.down)
        stack.up()
        yield Service(stack, sandbox, exits)
