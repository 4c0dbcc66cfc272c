import gzip
import json
from pathlib import Path

import pytest

from tests.releases.contents import ENCRYPTION_KEY

BACKUPS = sorted((Path(__file__).parent.parent / "releases").glob("*/backup.zip"))


def lost(then, now, where=""):
    """What a release showed and this version does not. Fields may be added, and rows may follow."""
    if isinstance(then, dict) and isinstance(now, dict):
        return [
            fault
            for name in then
            for fault in lost(then[name], now.get(name, "absent"), f"{where}.{name}")
        ]
    if isinstance(then, list) and isinstance(now, list) and len(then) <= len(now):
        return [
            fault
            for index, one in enumerate(then)
            for fault in lost(one, now[index], f"{where}[{index}]")
        ]
    return [] if then == now else [f"{where}: {then!r} became {now!r}"]


def test_a_release_is_kept():
    assert BACKUPS


@pytest.mark.slow
@pytest.mark.parametrize("backup", BACKUPS, ids=lambda path: path.parent.name)
def test_what_a_release_stored_opens_whole(home, backup):
    def run(*arguments):
        return home.finish(
            home.python("-m", *arguments, PRIMERECON_ENCRYPTION_KEYS=ENCRYPTION_KEY),
        )[0]

    run("primerecon", "restore", str(backup))
    run("primerecon", "audit", "verify")

    then = json.loads(gzip.decompress(backup.with_name("contents.json.gz").read_bytes()))
    assert lost(then, json.loads(run("tests.releases.contents"))) == []
