"""Keeps this version's schema and a small backup, for later ones to be tested against.

Run it once for each release, as `pytest tests/releases/freeze.py`, and commit the new folder.
"""

import gzip
import json
import os
import tomllib
from datetime import time
from pathlib import Path

from django.db import connection
from drf_spectacular.generators import SchemaGenerator

from primerecon.backups.taking import back_up
from primerecon.demo.books import books_of
from primerecon.runtime.databases import with_database
from settlement.imports.uploads import upload_file
from settlement.instructions.schedules import set_schedule
from tests.releases.contents import ENCRYPTION_KEY, contents

HERE = Path(__file__).parent


def test_freeze(make_world, settings):
    folder = (
        HERE
        / tomllib.loads((HERE.parent.parent / "pyproject.toml").read_text())["project"]["version"]
    )
    folder.mkdir()  # a release is never frozen again
    settings.ENCRYPTION_KEYS = [ENCRYPTION_KEY]
    world = make_world()
    world.firm.add_history(days=2, trades_per_day=17)
    world.firm.spot_trade("ETH-USD", "buy", "0.4", "2500.01", fee="2.50")
    world.firm.amend_trade(
        world.firm.prime_trade("BTC-USD", "buy", "0.5", "64000", "12.80"),
        quantity="0.123456789012345678",
    )
    world.firm.post_entry("USD", "-250", "transfer")
    world.set_controls(policy={"assets": {"USD": {"two_approvers_above": "1000000"}}})
    set_schedule(
        actor=world.admin,
        account=world.account,
        asset_kind="currency",
        cut_offs=[time(16)],
        time_zone="UTC",
    )
    world.pay(world.open_batch(), "USD")
    upload_file(
        actor=world.operator,
        account=world.account,
        file=books_of(world.firm, with_faults=True),
        name="books.csv",
    )
    for seconds in (10, 400, 400):
        world.wait(seconds)
    assert len(world.breaks()) >= 5

    for name, value in (
        ("openapi", SchemaGenerator().get_schema(public=True)),
        ("contents", contents()),
    ):
        (folder / f"{name}.json.gz").write_bytes(gzip.compress(json.dumps(value).encode(), mtime=0))
    back_up(
        with_database(os.environ["DATABASE_URL"], connection.settings_dict["NAME"]),
        folder / "backup.zip",
    )
