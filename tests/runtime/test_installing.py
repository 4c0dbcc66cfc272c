"""The package as someone gets it who has no checkout. Its dependencies are this environment's."""

import re
import shutil
import socket
import subprocess
import sys
import sysconfig
from pathlib import Path

import httpx
import psutil
import pytest

from tests.runtime.conftest import CHECKOUT

pytestmark = pytest.mark.slow


def run(*command, cwd=CHECKOUT):
    result = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


def wheel(pip, folder):
    run(*pip, "wheel", "--no-deps", "--wheel-dir", folder, CHECKOUT)
    return next(folder.glob("*.whl"))


def git_url(pip, folder):
    if not (shutil.which("git") and (CHECKOUT / ".git").exists()):
        pytest.skip("this is no git checkout")
    return f"git+{CHECKOUT.as_uri()}"


@pytest.mark.parametrize("source", [wheel, git_url])
def test_the_installed_demo_serves_its_pages_and_styles(home, tmp_path, source):
    run(sys.executable, "-m", "venv", venv := tmp_path / "venv")
    pip = [venv / "bin" / "python", "-m", "pip"]
    run(*pip, "install", "--no-deps", source(pip, tmp_path), cwd=tmp_path)
    (next(venv.glob("lib/*/site-packages")) / "dependencies.pth").write_text(
        sysconfig.get_path("purelib"),
    )
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
    env = {name: value for name, value in home.env.items() if name != "PYTHONPATH"}
    command = [venv / "bin" / "primerecon", "demo", "--port", str(port)]
    home.started.append(
        demo := psutil.Popen(command, cwd=tmp_path, env=env, stdout=subprocess.PIPE, text=True),
    )
    name, password = next(
        found
        for line in demo.stdout
        if (found := re.findall(r"Login: (\S+) +Password: (\S+)", line))
    )[0]

    with httpx.Client(
        base_url=f"http://127.0.0.1:{port}",
        follow_redirects=True,
        timeout=60,
        trust_env=False,
    ) as web:
        login = web.get("/")
        csrf = re.search(r'name="csrfmiddlewaretoken" value="(\w+)"', login.text)[1]
        field = re.search(r'name="(username|login)"', login.text)[1]
        page = web.post(
            login.url,
            data={"csrfmiddlewaretoken": csrf, field: name, "password": password},
        )
        files = set(re.findall(r'"(/static/[^"#]+)', page.raise_for_status().text))

        assert "Batches" in page.text
        assert {".css", ".js"} <= {Path(file).suffix for file in files}
        assert {web.get(file).status_code for file in files} == {200}
