import os

import pytest

from accounts.secrets.encryption import decrypt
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


@pytest.fixture
def command(monkeypatch, capsys):
    """Runs in this process, and gives the exit status and the errors."""
    monkeypatch.setattr("signal.signal", lambda *_: None)
    return lambda *words: (cli.main(words), capsys.readouterr().err)


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("postgres://u:hunter2@127.0.0.1:{port}/db", "Cannot reach the database of DATABASE_URL"),
        ("postgres://u:hunter2%zz@127.0.0.1:{port}/db", "DATABASE_URL must look like"),
        ("mysql://u:hunter2@127.0.0.1:{port}/db", "DATABASE_URL must look like"),
    ],
)
def test_a_bad_database_url_is_named_without_its_password(
    command,
    monkeypatch,
    closed_port,
    url,
    cause,
):
    monkeypatch.setenv("DATABASE_URL", url.format(port=closed_port))

    status, errors = command("serve")

    assert status == 3
    assert cause in errors.splitlines()[-1]
    assert "hunter2" not in errors
    assert "Traceback" not in errors


def test_a_home_that_cannot_be_made_is_named(home):
    home.path.write_text("a file")

    _, errors = home.finish(home.python("-m", "primerecon", "serve"), status=3)

    assert errors.splitlines()[-1].startswith(f"primerecon: Cannot write to the home {home.path}")


@pytest.mark.parametrize("port", ["0", "65536", "eighty"])
def test_a_bad_port_is_refused(command, capsys, port):
    with pytest.raises(SystemExit, match="2"):
        command("serve", "--port", port)

    assert "is not a port" in capsys.readouterr().err


def test_a_crash_is_never_mistaken_for_breaks(command, monkeypatch):
    monkeypatch.setattr(serve, "run", lambda args: 1 / 0)

    status, errors = command("serve")

    assert (status, errors.splitlines()[-1]) == (3, "ZeroDivisionError: division by zero")


def test_a_lost_encryption_key_is_told_in_one_line(command, monkeypatch):
    monkeypatch.setattr(serve, "run", lambda args: decrypt("under a lost key"))

    status, errors = command("serve")

    assert (status, len(errors.splitlines())) == (3, 1)
    assert "PRIMERECON_ENCRYPTION_KEYS" in errors


def test_a_part_is_not_started_with_a_wrong_setting(home):
    env = os.environ | {"PRIMERECON_GRACE_SECONDS": "5m"}

    _, errors = home.finish(home.python("-m", "primerecon", "start", "beat", **env), status=3)

    assert (
        errors
        == "primerecon: PRIMERECON_GRACE_SECONDS must be a whole number, 0 or more, not '5m'.\n"
    )


def test_a_probe_says_that_it_needs_the_database(command, monkeypatch):
    monkeypatch.delenv("DATABASE_URL")

    status, errors = command("probe", "payments")

    assert status == 3
    assert "needs DATABASE_URL" in errors


def test_help_lists_every_command_without_loading_any(home):
    output, imports = home.finish(home.python("-X", "importtime", "-m", "primerecon", "--help"))

    assert all(name in output for name in cli.COMMANDS)
    assert "django" not in imports
    assert "psycopg" not in imports


def test_publishing_gives_up_when_redis_is_down(home, closed_port):
    output, _ = home.finish(
        home.python("-c", PUBLISHER, REDIS_URL=f"redis://127.0.0.1:{closed_port}"),
    )

    assert output == "refused\n"
