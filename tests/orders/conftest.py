import pytest

from tests.orders.desk import Desk


@pytest.fixture
def desk(world):
    return Desk(world)
