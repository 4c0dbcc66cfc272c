import pytest

from tests.orders.desk import Desk
from tests.staff import staff, stall  # noqa: F401


@pytest.fixture
def desk(world):
    return Desk(world)
