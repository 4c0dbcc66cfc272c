from datetime import time

from settlement.instructions.halts import halt
from settlement.instructions.schedules import set_schedule
from tests.dashboard.support import text, url


def test_today_lists_held_and_soon_due_legs_and_the_pages_give_the_time(world, visit):
    world.firm.prime_trade(hidden=True)
    set_schedule(
        actor=world.admin,
        account=world.account,
        asset_kind="currency",
        enabled=False,
        cut_offs=[time(10)],
        time_zone="UTC",
        settle_within_minutes=20,
    )
    batch = world.open_batch()
    halt(actor=world.operator, account=world.account, reason="Checking")
    client = visit(world.operator)

    today = text(client.get("/"))
    assert f"Held The USD leg of batch {batch} is held" in today
    assert f"Due soon The USD leg of batch {batch} is due by 2026-12-01 09:20 UTC" in today
    for address in (url("batch", batch.pk), url("leg", batch.pk, world.leg(batch, "USD").pk)):
        assert "09:20:" in text(client.get(address))
