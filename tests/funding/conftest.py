import pytest

from tests.funding.desk import set_policy
from tests.staff import staff, stall  # noqa: F401


@pytest.fixture
def world(make_world):
    """A firm with 10,000 USD, and with orders and transfers turned on."""
    world = make_world(balances={"USD": "10000"})
    set_policy(world)
    world.run("mirror.reference")
    return world
