"""The real demo command, started as a newcomer would start it, and a browser signed in to it."""

import os
import re
import shutil
import socket
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from playwright.sync_api import sync_playwright

ROOT = Path(__file__).parents[2]
STOP_WITHIN_SECONDS = 90
_SETTINGS = ("DATABASE_URL", "REDIS_URL", "DJANGO_", "PRIMERECON_", "KRAKEN_")


@dataclass
class RunningDemo:
    process: subprocess.Popen
    address: str
    passwords: dict[str, str]


@contextmanager
def running_demo(home):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(_SETTINGS)
    }
    command = [sys.executable, "-m", "primerecon", "demo", "--port", str(port)]
    environment["PRIMERECON_HOME"] = str(home)
    with subprocess.Popen(
        command,
        cwd=ROOT,
        env=environment,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            printed = _greeting(process)
            passwords = dict(re.findall(r"Login: (\S+) +Password: (\S+)", printed))
            yield RunningDemo(process, re.search(r"The demo is at (\S+)/", printed)[1], passwords)
        finally:
            process.terminate()
            process.wait(STOP_WITHIN_SECONDS)
            # root's database is kept outside the home
            for link in filter(Path.is_symlink, home.glob("demo/*")):
                shutil.rmtree(link.resolve())


def _greeting(process):
    printed = ""
    for line in process.stdout:
        printed += line
        if "Ctrl-C" in line:
            return printed
    raise AssertionError(f"The demo ended before it was ready.\n{printed}")


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        yield browser
        browser.close()


def signed_in(browser, address, name, password, errors, width=1360):
    """A window of its own, whose console errors are added to `errors`."""
    page = browser.new_context(viewport={"width": width, "height": 900}).new_page()
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.goto(address)
    page.get_by_label("Username").fill(name)
    page.get_by_label("Password").fill(password)
    page.get_by_role("button", name="Sign in").click()
    page.get_by_role("navigation", name="Pages").wait_for()
    return page
