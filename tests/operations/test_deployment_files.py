import re
import subprocess
import sys
from pathlib import Path

import yaml

from primerecon.runtime.parts import NAMES

CHECKOUT = Path(__file__).resolve().parents[2]


def read(name):
    return (CHECKOUT / name).read_text()


def test_the_compose_file_fits_the_specification():
    command = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"]

    result = subprocess.run(
        [*command, CHECKOUT / "docker-compose.yml"],
        capture_output=True,
        text=True,
    )

    assert result.returncode == 0, result.stdout + result.stderr


def test_compose_runs_and_watches_every_part_and_publishes_only_on_loopback():
    services = yaml.safe_load(read("docker-compose.yml"))["services"]

    for part in NAMES:
        assert services[part]["command"][:2] == ["start", part]
        assert services[part]["healthcheck"]["test"][4:6] == ["probe", part]
    assert {port.split(":")[0] for one in services.values() for port in one.get("ports", [])} == {
        "127.0.0.1",
    }


def test_no_secret_has_a_default():
    uses = re.findall(r"\$\{(\w*(?:PASSWORD|KEY)\w*)(..)", read("docker-compose.yml"))
    example = dict(re.findall(r"^(\w+)=(.*)", read("deploy/example.env"), re.MULTILINE))

    assert {(operator, example[name]) for name, operator in uses} == {(":?", "")}


def test_the_builder_is_given_just_what_the_image_copies():
    copied = re.findall(r"^COPY (\S+)", read("Dockerfile"), re.MULTILINE)

    assert copied == re.findall(r"^!(\S+)", read(".dockerignore"), re.MULTILINE)
