import gzip
import json
from copy import deepcopy
from pathlib import Path

import pytest
from drf_spectacular.generators import SchemaGenerator

from tests.releases.compatibility import breaking_changes

RELEASED = sorted(Path(__file__).parent.glob("*/openapi.json.gz"))


def load(path):
    return json.loads(gzip.decompress(path.read_bytes()))


def test_programs_written_against_a_release_keep_working():
    current = SchemaGenerator().get_schema(public=True)

    assert RELEASED
    assert [
        change for release in RELEASED for change in breaking_changes(load(release), current)
    ] == []


@pytest.mark.parametrize(
    ("change", "breaks"),
    [
        (lambda paths, shapes: paths.pop("/api/v1/accounts/{slug}/sync/"), True),
        (
            lambda paths, shapes: paths["/api/v1/accounts/{slug}/breaks/"]["get"][
                "parameters"
            ].clear(),
            True,
        ),
        (lambda paths, shapes: shapes["Leg"]["properties"].pop("proof"), True),
        (lambda paths, shapes: shapes["Leg"]["properties"]["amount"].update(type="number"), True),
        (
            lambda paths, shapes: shapes["Leg"]["properties"]["amount"].update(
                type=["string", "null"],
            ),
            True,
        ),
        (lambda paths, shapes: shapes["NewAccountRequest"]["required"].append("name"), True),
        (
            lambda paths, shapes: shapes["NewAccountRequest"]["properties"]["tier"]["enum"].pop(),
            True,
        ),
        (
            lambda paths, shapes: shapes["NewAccountRequest"]["properties"]["slug"].update(
                maxLength=5,
            ),
            True,
        ),
        (
            lambda paths, shapes: shapes["NewAccountRequest"]["properties"].update(
                desk={"type": "string"},
            ),
            False,
        ),
        (lambda paths, shapes: shapes["Leg"]["properties"].update(note={"type": "string"}), False),
    ],
)
def test_a_breaking_change_is_told_from_an_addition(change, breaks):
    released = load(RELEASED[0])
    changed = deepcopy(released)
    change(changed["paths"], changed["components"]["schemas"])

    assert bool(breaking_changes(released, changed)) == breaks
