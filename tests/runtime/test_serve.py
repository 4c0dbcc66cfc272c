import os
import signal
import socket

import httpx
import psutil
import pytest
import redis

pytestmark = pytest.mark.slow
UNMIRRORED_DEMO = """
import sys
from primerecon import cli, runtime
from primerecon.commands import demo

def supervise(*arguments):
    from primerecon.demo.firm import Demo
    Demo._mirrored = lambda self: print("mirroring", flush=True)
    return runtime.supervise(*arguments)

demo.supervise = supervise
sys.exit(cli.main())
"""


@pytest.fixture
def port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def serve(home, port, **env):
    return home.python("-m", "primerecon", "serve", "--port", str(port), **env)


def health(port):
    return httpx.get(f"http://127.0.0.1:{port}/healthz", timeout=60, trust_env=False).status_code


def descendants(supervisor, word):
    found = []
    for process in supervisor.children(recursive=True):
        try:
            if word in process.cmdline():
                found.append(process)
        except psutil.NoSuchProcess:
            continue
    return found


@pytest.mark.parametrize(
    "number",
    [signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGKILL],
    ids=lambda n: n.name,
)
def test_a_signal_leaves_nothing_running(home, port, number, wait_until_gone):
    supervisor = serve(home, port)
    assert home.first_line(supervisor)[-1] == f"http://127.0.0.1:{port}/"
    assert health(port) == 200
    family = supervisor.children(recursive=True)

    supervisor.send_signal(number)

    _, errors = home.finish(supervisor, status=-number if number == signal.SIGKILL else 0)
    assert errors == "Starting...\n"
    wait_until_gone(family)


def test_the_demo_stops_without_waiting_for_its_first_mirroring(home, port):
    demo = home.python("-c", UNMIRRORED_DEMO, "demo", "--port", str(port))
    assert home.first_line(demo) == ["mirroring"]

    demo.terminate()

    assert "The demo is at" not in home.finish(demo)[0]
    assert not (home.path / "demo" / "postgres").is_symlink()


def test_dead_children_are_replaced(home, port, eventually, wait_until_gone):
    supervisor = serve(home, port)
    home.first_line(supervisor)
    web, worker = descendants(supervisor, "gunicorn"), descendants(supervisor, "--queues=payments")

    web[0].kill()
    worker[0].kill()

    wait_until_gone(web + worker)
    assert health(port) == 200
    assert eventually(lambda: descendants(supervisor, "--queues=payments"))


def test_sweeps_reach_the_payments_worker_again_after_redis_crashes(
    home,
    port,
    eventually,
    wait_until_gone,
):
    supervisor = serve(home, port)
    home.first_line(supervisor)
    socket_path = str((home.path / "run" / "redis.sockets").readlink() / "redis.sock")

    def sweeps_are_taken():
        try:
            with redis.Redis(unix_socket_path=socket_path) as client:
                sent = client.info("commandstats").get("cmdstat_lpush", {"calls": 0})["calls"]
                return (
                    sent >= 2
                    and client.llen("payments") == 0
                    and client.info("server")["process_id"]
                )
        except redis.ConnectionError:
            return False

    crashed = psutil.Process(eventually(sweeps_are_taken))
    crashed.kill()
    wait_until_gone([crashed])

    assert eventually(sweeps_are_taken) != crashed.pid


def test_a_port_in_use_is_named(home):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        _, errors = home.finish(serve(home, port, REDIS_URL=os.environ["REDIS_URL"]), status=3)

    assert (
        errors.splitlines()[-1]
        == f"primerecon: Cannot listen on 127.0.0.1 port {port}: Address already in use."
    )


def test_an_unreachable_redis_is_named_without_its_password(home, port, closed_port):
    _, errors = home.finish(
        serve(home, port, REDIS_URL=f"redis://:hunter2@127.0.0.1:{closed_port}"),
        status=3,
    )

    assert errors.splitlines()[-1].startswith("primerecon: Cannot reach the Redis of REDIS_URL")
    assert "hunter2" not in errors
