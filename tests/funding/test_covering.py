from decimal import Decimal

import pytest
from django.utils import timezone

from settlement.funding.subaccounts import register_subaccount
from settlement.instructions.cover_plans import plan_cover, request_step
from tests.funding.desk import (
    add_subaccount,
    breaks_in_the_end,
    cut_off_at_noon,
    line,
    read,
    refused,
    send,
    set_policy,
)


def owe(world, amount):
    world.firm.prime_trade("BTC-USD", "buy", "1", amount)
    read(world)


def plan_for(world, asset="USD", **options):
    return plan_cover(actor=world.operator, account=world.account, asset=asset, **options)


def take(world, plan, number=1):
    return request_step(actor=world.operator, plan=plan, number=number)


def steps(plan):
    return [(step.source, step.amount) for step in plan.steps.all()]


def reasons(plan):
    return {entry["name"]: entry["reason"] for entry in plan.passed_over}


def test_free_sources_come_first_and_together_end_the_shortfall(world):
    cut_off_at_noon(world)
    add_subaccount(world, {"USD": "1000"})
    world.firm.fund_earn("USD", "2000")
    slow = world.firm.fund_earn("USD", "50000", unbonding_seconds=86400)
    world.firm.fund_futures("USD", "3000")
    world.firm.deposit("ETH", "10")
    owe(world, "20000")

    plan = plan_for(world)
    *free, (source, amount) = steps(plan)
    assert free == [("account", 1000), ("earn", 2000), ("futures", 3000)]
    assert (source, 4000 <= amount < 4001, plan.uncovered) == ("spot", True, 0)
    assert "too late" in reasons(plan)[f"Earn strategy {slow}"]
    assert [doubt for doubt in plan.doubts if "assume a taker fee of 0.4%" in doubt]
    assert not world.account.instructions.exists()

    assert [send(world, take(world, plan, number)).state for number in (1, 2, 3, 4)] == [
        "succeeded",
    ] * 4
    assert breaks_in_the_end(world) == []
    assert line(world, "USD").shortfall == 0


def test_a_subaccount_is_covered_from_what_its_master_can_spare(world):
    sub = add_subaccount(world, {})
    owe(world, "9400")
    now = timezone.now()
    batch = sub.account.batches.create(kraken_id="B", confirmed=True, created_at=now, trade_count=1)
    batch.legs.create(
        asset="USD",
        direction="outgoing",
        amount=1000,
        can_settle=True,
        changed_at=now,
    )

    plan = plan_cover(actor=world.operator, account=sub.account, asset="USD")
    assert (steps(plan), plan.uncovered) == ([("account", 600)], 400)
    assert send(world, take(world, plan)).state == "succeeded"
    assert sub.firm.balance("USD") == 600


def test_unbonding_that_ends_before_the_cut_off_is_used_and_not_planned_twice(world):
    cut_off_at_noon(world)
    world.firm.fund_earn("USD", "9000", unbonding_seconds=3600)
    owe(world, "11000")
    instruction = take(world, plan_for(world))
    assert (steps(again := plan_for(world)), again.counted_on) == ([], 1000)
    send(world, instruction)
    assert (steps(again := plan_for(world)), again.counted_on) == ([], 1000)


def test_an_unreadable_source_is_listed_and_the_rest_are_used(world):
    register_subaccount(actor=world.admin, account=world.account, name="far", kraken_id="AA00 FAR")
    world.firm.fail_call("Earn/Allocations", "EGeneral:Permission denied")
    world.firm.fund_futures("USD", "400")
    world.firm.deposit("ETH", "10")
    world.sandbox.fail_call("Depth")
    owe(world, "11000")
    plan = plan_for(world)
    assert (steps(plan), plan.uncovered, plan.doubts) == ([("futures", 400)], 600, [])
    assert [entry["name"] for entry in plan.passed_over if entry["available"] is None] == [
        "subaccount far",
        "Earn",
        "ETH/USD",
    ]


def test_a_purchase_is_not_paid_from_an_asset_that_is_needed(world):
    world.firm.deposit("ETH", "10")
    world.firm.prime_trade("ETH-EUR", "sell", "9.9", "2000")
    owe(world, "11000")
    [step] = plan_for(world).steps.all()
    assert Decimal(step.figures["quantity"]) == Decimal("0.1")


def test_a_plan_keeps_within_the_limits_and_says_what_is_off(world):
    world.firm.fund_futures("USD", "5000")
    world.firm.deposit("ETH", "10")
    owe(world, "11000")
    set_policy(world, transfers={"max_value": "300"}, orders=None)
    plan = plan_for(world)
    assert (steps(plan), reasons(plan)["ETH/USD"]) == (
        [("futures", 300)],
        "Orders are off for firm.",
    )
    set_policy(world, transfers=None)
    assert reasons(plan_for(world))["the Futures flex wallet"] == "Transfers are off for firm."


def test_the_steps_of_a_plan_fit_into_the_daily_limits_together(world):
    world.firm.fund_earn("USD", "300")
    world.firm.fund_futures("USD", "5000")
    world.firm.deposit("ETH", "10")
    owe(world, "15000")
    orders = {"max_value": "9000", "max_price_distance_percent": "2", "max_daily_value": "1000"}
    set_policy(world, transfers={"max_value": "9000", "max_daily_value": "500"}, orders=orders)

    plan = plan_for(world)

    assert steps(plan)[:2] == [("earn", 300), ("futures", 200)]
    assert [send(world, take(world, plan, number)).state for number in (1, 2, 3)] == [
        "succeeded",
    ] * 3
    assert "futures" not in dict(steps(plan_for(world)))


def test_deposits_are_relied_on_only_when_asked(world):
    world.firm.fund_futures("USD", "5000")
    world.firm.deposit("USD", "700", pending=True)
    world.run("mirror.deposits")
    owe(world, "11000")
    assert steps(plan_for(world)) == [("futures", 1000)]
    assert steps(plan_for(world, count_deposits=True)) == [("futures", 300)]


def test_a_step_is_requested_once_and_only_from_a_current_plan(world):
    world.firm.fund_futures("USD", "5000")
    with refused("no_shortfall"):
        plan_for(world)
    owe(world, "11000")
    old, plan = plan_for(world), plan_for(world)
    with refused("plan_superseded"):
        take(world, old)
    set_policy(world, transfers=None)
    with refused("transfers_off"):
        take(world, plan)
    set_policy(world)
    assert Decimal(take(world, plan).figures["amount"]) == 1000
    with refused("already_requested"):
        take(world, plan)
    world.clock.shift(601)
    with refused("plan_expired"):
        take(world, plan)


@pytest.mark.slow
@pytest.mark.parametrize("lost", [False, True])
@pytest.mark.parametrize(
    ("channel", "endpoint"),
    [("rest", "AddOrder"), ("websocket", "add_order")],
)
def test_a_foreseen_shortfall_is_covered_and_the_leg_settles(world, channel, endpoint, lost):
    set_policy(world, order_channel=channel)
    cut_off_at_noon(world)
    world.firm.behave(locks_legs=False)
    world.firm.prime_trade("BTC-USD", "sell", "0.1", "64000")
    world.sync()
    world.wait(31)
    [alert] = world.events("funding.shortfall")
    assert (alert.data["asset"], Decimal(alert.data["shortfall"])) == ("BTC", Decimal("0.1"))
    assert not world.account.batches.exists()

    order = take(world, plan_for(world, "BTC"))
    if lost:
        for each in (endpoint, "CreatePrimeSettlementBatch", "SettlePrimeSettlementBatchAsset"):
            world.firm.lose_reply(each)
    assert send(world, order).state == ("unknown" if lost else "succeeded")
    world.wait(5)
    assert line(world, "BTC").shortfall == 0

    world.wait(3 * 3600)
    world.wait(5)
    world.wait(5)
    batch = world.account.batches.get()
    assert world.pay(batch, "BTC").state == ("unknown" if lost else "succeeded")
    world.wait(5)
    world.wait(1800)
    assert world.leg(batch, "BTC").status == "settled"
    assert set(world.account.instructions.values_list("state", flat=True)) == {"succeeded"}
    assert (len(world.firm.orders), len(world.firm.payments)) == (1, 1)
    assert world.breaks() + world.breaks("waiting") == []
