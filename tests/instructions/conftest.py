import pytest


@pytest.fixture
def world(make_world):
    """A firm that owes 32,012.80 USD, at a Kraken that would pay a leg again if asked twice."""
    world = make_world(locks_legs=False)
    world.firm.prime_trade(
        "BTC-USD",
        "buy",
        quantity="0.5",
        price="64000",
        fee="12.80",
        fee_asset="USD",
    )
    world.run("mirror.reference")
    return world


@pytest.fixture
def batch(world):
    return world.open_batch()
