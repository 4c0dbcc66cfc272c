import argparse
import os
import secrets
import sys
from contextlib import ExitStack

from kraken_gateway.sandbox import Sandbox
from primerecon.commands import add_address
from primerecon.runtime import service, supervise
from primerecon.runtime.databases import connect, throwaway_database, with_database
from primerecon.runtime.embedded import running
from primerecon.runtime.environment import exported
from primerecon.runtime.home import SECRET_FILES, new_secret, prepare_home
from primerecon.runtime.postgres_server import Postgres
from primerecon.runtime.supervisor import Pause
from primerecon.runtime.unprivileged import let_through


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_address(parser)


def run(args: argparse.Namespace) -> int:
    print("Starting the demo...", file=sys.stderr)
    home = prepare_home(prepare_home() / "demo")
    # or PostgreSQL's account could not reach it, and its data would be left outside the home
    if os.geteuid() == 0:
        let_through(home.parent)
    with ExitStack() as stack:
        sandbox = stack.enter_context(Sandbox())
        # The practice Kraken lives in memory, so each run needs an empty database, and one that is
        # nobody's real one.
        url = os.environ.get("DATABASE_URL") or stack.enter_context(running(Postgres(home)))
        database = stack.enter_context(throwaway_database(stack.enter_context(connect(url))))
        environment = {variable: new_secret() for variable in SECRET_FILES} | {
            "DATABASE_URL": with_database(url, database),
            "PRIMERECON_REDIS_PREFIX": f"{database}:",
            "PRIMERECON_DEMO": "true",
            "PRIMERECON_HISTORY_CALL_COST": "2",  # as the practice Kraken counts
            "KRAKEN_REST_URL": sandbox.rest_url,
            "KRAKEN_PRIME_WS_URL": sandbox.prime_ws_url,
            "KRAKEN_WS_URL": sandbox.ws_url,
            "KRAKEN_FUTURES_URL": sandbox.futures_url,
        }
        for variable, value in environment.items():
            stack.enter_context(exported(variable, value))
        stack.enter_context(service(home))
        from primerecon.demo.firm import Demo

        password = secrets.token_urlsafe(12)
        demo = Demo(sandbox, password)

        def on_ready(address: str, pause: Pause) -> None:
            stack.enter_context(demo.open_for_business(pause))
            print(f"\nThe demo is at {address}\n")
            print("\n".join(f"  Login: {name:<9} Password: {password}" for name in demo.people))
            print(f"\n{demo.TOUR}\nCtrl-C stops it, and nothing is kept.", flush=True)

        return supervise(args.host, args.port, on_ready)
