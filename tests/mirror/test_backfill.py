from datetime import timedelta

import pytest
from django.utils import timezone

from kraken_gateway.sandbox import ALL_PERMISSIONS
from kraken_gateway.signing import ApiKey
from settlement.jobs.runner import run_job
from settlement.mirror.accounts import change_account
from settlement.mirror.models import Backfill


@pytest.fixture
def world(make_world):
    world = make_world(mode="observe", export_delay_seconds=20)
    start = timezone.now() - timedelta(days=300)
    world.firm.deposit("USD", "1000000", at=start)
    for step in range(1, 900):
        world.firm.spot_trade(
            "ETH-USD",
            "buy",
            "0.01",
            "2500.01",
            fee="0.06",
            at=start + timedelta(hours=step // 3 + 1),
        )
    return world


def work(world, seconds):
    """Run the jobs as they fall due, side by side."""
    for _ in range(seconds // 5):
        for job in (
            world.account.jobs.filter(due_at__lte=timezone.now())
            .exclude(kind="mirror.prime")
            .order_by("due_at")
        ):
            run_job(job.pk)
        world.clock.shift(5)
        if not world.account.feeds.filter(
            source__in=["ledger", "spot_trades"],
            complete_until=None,
        ).exists():
            return
    raise AssertionError("the history was not mirrored")


def assert_whole(world):
    world.firm.spot_trade("ETH-USD", "sell", "1", "2400")
    world.wait(30)
    world.wait(400)
    assert set(world.account.ledger_entries.values_list("entry_id", flat=True)) == {
        e.id for e in world.firm.ledger
    }
    assert world.account.trades.count() == 900
    assert not world.account.breaks.exists()


@pytest.mark.parametrize("lost", [None, "AddExport", "RetrieveExport"])
def test_a_long_history_comes_by_export_and_polling_takes_over(world, lost):
    if lost:
        world.firm.lose_reply(lost)
    world.run("mirror.reference")
    work(world, 600)

    assert len(world.calls("Ledgers")) < 30  # paging alone takes 37
    assert_whole(world)
    ledger = Backfill.objects.get(feed__source="ledger")
    assert (ledger.state, ledger.rows) == ("done", 1801)
    assert (
        len(world.calls("AddExport"))
        == len(world.calls("RemoveExport"))
        == Backfill.objects.count()
    )


def test_without_the_export_permission_it_pages(world):
    key = world.firm.add_key(set(ALL_PERMISSIONS) - {"export-data"})
    change_account(actor=world.admin, account=world.account, credentials={"rest": ApiKey(**key)})
    world.run("mirror.reference")
    work(world, 900)

    assert_whole(world)
    ledger = Backfill.objects.get(feed__source="ledger")
    assert ledger.state == "paging"
    assert "Permission denied" in ledger.detail
