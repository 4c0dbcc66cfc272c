def test_the_policy_waits_for_the_checks_to_see_a_batched_trade_that_has_changed(world):
    trade_id = world.firm.prime_trade("BTC-USD", "buy", quantity="0.1")
    world.firm.create_batch()
    world.run(
        "mirror.reference",
        "mirror.prime",
        "mirror.balances",
        "batches.list",
        "batches.follow",
        "reconcile.run",
    )
    world.set_controls(
        policy={"assets": {"USD": {"auto_leg_limit": "10000", "auto_daily_limit": "10000"}}},
    )

    world.firm.cancel_trade(trade_id)
    world.run("mirror.prime", "instructions.autopay", "instructions.run")
    assert world.firm.payments == []

    world.run("reconcile.run", "instructions.autopay")
    [waiting] = world.events("leg.waiting")
    assert "was cancelled after the batch was made" in waiting.summary
