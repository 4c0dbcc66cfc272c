import os

import pytest

from primerecon import cli
from primerecon.commands import serve

PUBLISHER = """
from kombu.exceptions import OperationalError
from primerecon.celery import app
try:
    app.send_task("settlement.jobs.sweep")
except OperationalError:
    print("refused")
"""


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("postgres://u:hunter2@127.0.0.1:{port}/db", "Cannot reach the database of DATABASE_URL"),
        ("postgres://u:hunter2%zz@127.0.0.1:{port}/db", "DATABASE_URL must look like"),
        ("mysql://u:hunter2@127.0.0.1:{port}/db", "DATABASE_URL must look like"),
    ],
)
def test_a_bad_database_url_is_named_without_its_password(home, closed_port, url, cause):
    env = {"DATABASE_URL": url.format(port=closed_port), "REDIS_URL": os.environ["REDIS_URL"]}

    _, errors = home.finish(home.python("-m", "primerecon", "serve", **env), status=3)

    assert cause in errors.splitlines()[-1]
    assert "hunter2" not in errors
    assert "Traceback" not in errors


def test_a_home_that_cannot_be_made_is_named(home):
    home.path.write_text("a file")

    _, errors = home.finish(home.python("-m", "primerecon", "serve"), status=3)

    assert errors.splitlines()[-1].startswith(f"primerecon: Cannot write to the home {home.path}")


@pytest.mark.parametrize("port", ["0", "65536", "eighty"])
def test_a_bad_port_is_refused(home, port):
    _, errors = home.finish(home.python("-m", "primerecon", "serve", "--port", port), status=2)

    assert "is not a port" in errors


def test_a_crash_is_never_mistaken_for_breaks(monkeypatch, capsys):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr(serve, "run", lambda args: 1 / 0)

    assert cli.main(["serve"]) == 3
    assert "ZeroDivisionError" in capsys.readouterr().err


def test_help_lists_every_command_without_loading_any(home):
    output, imports = home.finish(home.python("-X", "importtime", "-m", "primerecon", "--help"))

    assert all(name in output for name in cli.COMMANDS)
    assert "django" not in imports
    assert "psycopg" not in imports


def test_publishing_gives_up_when_redis_is_down(home, closed_port):
    output, _ = home.finish(home.python("-c", PUBLISHER, REDIS_URL=f"redis://127.0.0.1:{closed_port}"))

    assert output == "refused\n"
