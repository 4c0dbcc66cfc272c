"""`./run` in a small checkout whose requirements are empty, so that nothing is downloaded."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

REPORTER = "import os, sys; print(os.getpid(), os.getcwd(), sys.argv[1:], sep='|')"


@pytest.fixture
def checkout(tmp_path):
    folder = tmp_path / "a checkout"
    (folder / "primerecon").mkdir(parents=True)
    (folder / "primerecon" / "__init__.py").touch()
    (folder / "primerecon" / "__main__.py").write_text(REPORTER)
    shutil.copy(Path(__file__).parents[2] / "run", folder)
    (folder / "requirements.txt").touch()
    (folder / "requirements-dev.txt").touch()
    (folder / ".venv" / "bin").mkdir(parents=True)
    (folder / ".venv" / "bin" / "uv").symlink_to(shutil.which("true"))
    return folder


def start(checkout, *arguments):
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}:/usr/bin:/bin"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(
        [checkout / "run", *arguments],
        cwd=checkout.parent,
        env=env,
        text=True,
        **pipes,
    )


def installs(*processes):
    return sum("Installing" in process.communicate()[1] for process in processes)


def test_the_command_replaces_the_script_and_keeps_the_folder_and_arguments(checkout):
    process = start(checkout, "reconcile", "a file.csv")

    assert (
        process.communicate()[0] == f"{process.pid}|{checkout.parent}|['reconcile', 'a file.csv']\n"
    )


def test_parallel_first_runs_install_once(checkout):
    assert installs(*[start(checkout, "serve") for _ in range(3)]) == 1


def test_changed_requirements_are_installed_again(checkout):
    assert installs(start(checkout, "serve")) == 1
    assert installs(start(checkout, "serve")) == 0
    (checkout / "requirements.txt").write_text("# changed\n")
    assert installs(start(checkout, "serve")) == 1


def test_commands_and_tests_do_not_undo_each_others_installation(checkout):
    assert [installs(start(checkout, word)) for word in ("serve", "test", "serve", "test")] == [
        1,
        1,
        0,
        0,
    ]
