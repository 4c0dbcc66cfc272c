"""A few seeds, and the days that once went wrong. `python -m tests.simulation` runs any number."""

import ast
import pathlib
import sys

import pytest

from tests.simulation import auditor
from tests.simulation.day import simulate
from tests.simulation.plan import STREAM, Plan, draw, with_scheme
from tests.simulation.schemes import SCHEMES

pytestmark = pytest.mark.django_db(transaction=True)
# for a minute from the cut-off
STREAM_DOWN = {(STREAM, nth): "refused stream" for nth in range(2, 8)}
ONCE_WRONG = {
    "an amendment waits on a dropped stream": Plan(
        before_batch=("amended",),
        call_faults=STREAM_DOWN,
    ),
    "a confirmation waits on a dropped stream": Plan(
        before_batch=("confirmed",),
        call_faults=STREAM_DOWN,
    ),
}


@pytest.mark.parametrize("seed", [0, 1, 2, 119, 125, 145, 301, 400, 800])
def test_a_day_keeps_every_promise(seed):
    assert simulate(draw(seed)).problems == []


@pytest.mark.parametrize("name", ONCE_WRONG)
def test_a_day_that_once_went_wrong(name):
    assert simulate(ONCE_WRONG[name]).problems == []


@pytest.mark.slow
@pytest.mark.parametrize("name", SCHEMES)
def test_one_human_alone_gets_nowhere(name):
    assert simulate(with_scheme(name)).problems == []


def test_a_schedule_and_the_policy_settle_a_day_with_nobody():
    result = simulate(Plan(batch_by="schedule", auto_limits={"USD": "900000"}))

    assert result.problems == []
    assert (
        result.tally["batch on schedule"]
        == result.tally["payment by policy"]
        == result.tally["payment"]
        == 1
    )


def test_a_seed_replays_exactly_whatever_ran_before():
    first, other, again = (simulate(draw(seed)) for seed in (4, 7, 4))

    assert first.trace == again.trace != other.trace
    assert first.kill_points == again.kill_points


def test_the_auditor_imports_only_itself_and_the_standard_library():
    sources = [path.read_text() for path in pathlib.Path(auditor.__file__).parent.glob("*.py")]
    nodes = [node for source in sources for node in ast.walk(ast.parse(source))]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    modules |= {
        alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names
    }

    assert {
        module for module in modules if not module.startswith(auditor.__name__)
    } <= sys.stdlib_module_names
