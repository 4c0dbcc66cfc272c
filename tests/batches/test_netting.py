from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest

from accounts.terms import Terms
from settlement.batches.netting import (
    Flow,
    Version,
    as_it_stood,
    change_since,
    leg_tolerance,
    net_flows,
)

MADE = datetime(2026, 12, 1, 16, tzinfo=UTC)


def flow(side="buy", quantity="2", amount="5000", fee="1", fee_asset="USD", quote_sized=False):
    return Flow(
        "ETH",
        "USD",
        side,
        fee_asset,
        quote_sized,
        Decimal(quantity),
        Decimal(amount),
        Decimal(fee),
    )


def version(revision, minutes, status="confirmed", **figures):
    return Version(revision, status, MADE + timedelta(minutes=minutes), flow(**figures))


def test_sides_and_fees_net_per_asset():
    flows = [flow(), flow("sell", "0.5", "1300", "0.001", "ETH")]

    assert net_flows(flows, Terms()).amounts == {"ETH": Decimal("1.499"), "USD": -3701}
    assert net_flows(flows, Terms(fees_netted=False)).amounts == {
        "ETH": Decimal("1.5"),
        "USD": -3700,
    }


def test_thirty_eight_digits_stay_exact():
    large, tiny = "12345678901234567890.123456789012345678", "0.000000000000000001"

    net = net_flows([flow("sell", quantity=large), flow("sell", quantity=tiny)], Terms())

    assert str(net.amounts["ETH"]) == "-12345678901234567890.123456789012345679"


@pytest.mark.parametrize(
    ("meaning", "eth", "unsided"),
    [("base", 2, set()), ("quote", -2, set()), ("unknown", 2, {"ETH", "USD"})],
)
def test_a_quote_sized_trade_follows_the_accounts_terms(meaning, eth, unsided):
    net = net_flows([flow(quote_sized=True)], Terms(quote_sized_side=meaning))

    assert (net.amounts["ETH"], net.unsided) == (eth, unsided)


@pytest.mark.parametrize(
    ("versions", "quantity", "certain", "change"),
    [
        ([version(0, -9), version(1, -5, quantity="3")], 3, True, None),
        (
            [version(0, -9), version(1, 5, quantity="3")],
            2,
            True,
            "was revised after the batch was made",
        ),
        (
            [version(0, -9), version(2, 5, quantity="3")],
            2,
            False,
            "was revised after the batch was made",
        ),
        ([version(1, 5, "cancelled")], 2, False, "was cancelled after the batch was made"),
        ([version(0, -9, "pending")], 2, True, "is pending, not confirmed"),
        ([version(0, -9, "pending"), version(1, 5)], 2, True, None),
        ([version(0, 1)], 2, True, None),
    ],
)
def test_a_trade_counts_as_it_stood_when_the_batch_was_made(versions, quantity, certain, change):
    stood, sure = as_it_stood(versions, MADE)

    assert (stood.flow.quantity, sure, change_since(versions, MADE)) == (quantity, certain, change)
    assert stood.status != "cancelled"


def test_the_tolerance_is_half_a_unit_unless_widened():
    assert leg_tolerance("USD", 4, Terms()) == Decimal("0.00005")
    assert leg_tolerance(
        "USD",
        4,
        Terms(leg_decimals={"USD": 2}, leg_tolerance_units=Decimal(1)),
    ) == Decimal("0.01")
