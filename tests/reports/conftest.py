import pytest


@pytest.fixture
def world(make_world):
    """A firm that owes 32,012.80 USD for half a bitcoin."""
    world = make_world()
    world.trade = world.firm.prime_trade(
        "BTC-USD",
        "buy",
        quantity="0.5",
        price="64000",
        fee="12.80",
        fee_asset="USD",
    )
    return world
