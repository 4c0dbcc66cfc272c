"""One payment, killed at each commit and each call in turn."""

import pytest

from tests.simulation.day import simulate
from tests.simulation.plan import SETTLE, Plan

pytestmark = pytest.mark.django_db(transaction=True)


def outcome(result):
    kills = sum(count for what, count in result.tally.items() if what.startswith("kill"))
    return kills, result.tally["payment"], result.problems


@pytest.mark.parametrize(
    ("point", "instruction"),
    [
        (f"before {SETTLE}", "settle_leg failed no_trace"),
        (f"after {SETTLE}", "settle_leg succeeded read_back"),
    ],
)
def test_a_worker_killed_around_the_call_pays_once(point, instruction):
    result = simulate(Plan(kills={("paying", 1): point}))

    assert outcome(result) == (1, 1, [])
    assert result.tally[instruction] == 1


@pytest.mark.slow
def test_a_payment_killed_at_each_commit_and_call_is_paid_once():
    points = simulate(Plan()).kill_points
    # The request, the approval, the sending, and the run that sees the transfer end.
    works = [(work, 1) for work in ("request", "approve", "paying", "instructions.run")]
    assert {f"before {SETTLE}", f"after {SETTLE}", "before commit", "after commit"} <= set(
        points["paying", 1],
    )

    outcomes = {
        (work, index, name): outcome(simulate(Plan(kills={work: index})))
        for work in works
        for index, name in enumerate(points[work])
    }

    assert {point: found for point, found in outcomes.items() if found != (1, 1, [])} == {}
