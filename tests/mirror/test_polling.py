from datetime import timedelta
from decimal import Decimal

import pytest
from django.db import DatabaseError, transaction
from django.utils import timezone

from kraken_gateway.sandbox import ALL_PERMISSIONS
from kraken_gateway.signing import ApiKey
from settlement.jobs.runner import run_job
from settlement.mirror.accounts import change_account, sync_now
from settlement.mirror.balances import latest_balances
from settlement.mirror.freshness import feeds_with_state
from settlement.mirror.models import Evidence, LedgerEntry, Trade


def mirrored(world):
    return sorted(world.account.ledger_entries.values_list("entry_id", flat=True))


def at_kraken(world):
    return sorted(entry.id for entry in world.firm.ledger)


def post(world, count):
    for _ in range(count):
        world.firm.post_entry("USD", "1.25")


def test_a_new_account_mirrors_its_past_and_finds_nothing_wrong(make_world):
    world = make_world()
    made = world.firm.add_history(days=25, trades_per_day=4)
    for _ in range(3):
        world.wait(400)

    assert sorted(
        batch.kraken_id for batch in world.account.batches.exclude(named_count=None)
    ) == sorted(made)
    assert {leg.proof for batch in world.account.batches.all() for leg in batch.legs.all()} == {
        "proven",
    }
    assert mirrored(world) == at_kraken(world)
    assert world.account.trades.filter(source="prime").count() == len(world.firm.trades)
    assert not world.account.breaks.exists()
    assert not [call for call in world.firm.calls if call.error]
    # the past is not news
    assert not world.account.events.exclude(type="account.connected").exists()


def test_more_than_a_page_between_polls_leaves_no_gap(world):
    world.sync()
    post(world, 130)
    world.wait(30)

    assert mirrored(world) == at_kraken(world)


@pytest.mark.parametrize("fault", ["lose_reply", "fail_call"])
def test_a_failure_midway_keeps_the_rows_but_not_the_cursor(world, fault):
    world.sync()
    feed = world.account.feeds.get(source="ledger")
    post(world, 230)
    world.clock.shift(30)
    job = world.account.jobs.get(kind="mirror.ledger")
    run_job(job.pk)  # as many pages as the budget allows
    getattr(world.firm, fault)("Ledgers")
    world.run("mirror.ledger")

    assert 50 <= len(mirrored(world)) < 230
    assert world.account.feeds.get(source="ledger").complete_until == feed.complete_until

    post(world, 7)  # new rows must not shift the pages of the open window
    world.run("mirror.ledger")
    world.wait(30)
    assert mirrored(world) == at_kraken(world)


def test_an_expired_cursor_starts_the_window_again(world):
    world.sync()
    post(world, 60)
    world.clock.shift(30)
    world.account.feeds.filter(source="ledger").update(window_end=timezone.now(), cursor="expired")

    world.run("mirror.ledger")

    assert mirrored(world) == at_kraken(world)


def test_a_row_later_than_the_overlap_is_found_by_looking_again(world):
    world.sync()
    world.firm.delay_ledger(3600)
    world.firm.post_entry("USD", "5")
    for seconds in (1200, 30, 400, 30):
        world.wait(seconds)
    assert world.breaks() == [("balance_mismatch", "USD", 5)]

    world.wait(2000)
    world.wait(30)

    assert mirrored(world) == at_kraken(world)
    assert world.breaks() == []


def test_sync_looks_back_a_day(world):
    world.wait(7200)
    world.firm.post_entry("USD", "0", at=timezone.now() - timedelta(hours=1))

    sync_now(actor=world.operator, account=world.account)
    world.run("mirror.ledger")

    assert mirrored(world) == at_kraken(world)


def test_a_second_wallet_has_its_own_chain_and_is_not_funds(world):
    wallet = world.firm.add_wallet()
    world.firm.deposit("USD", "77", wallet=wallet)
    world.sync()
    world.wait(400)

    assert mirrored(world) == at_kraken(world)
    assert latest_balances(world.account)["USD"].balance == Decimal(1_000_000)
    assert latest_balances(world.account, f"wallet / {wallet}")["USD"].balance == 77
    assert world.breaks() == []


def test_a_closed_wallet_is_neither_polled_nor_an_alarm_until_it_opens_again(world):
    def watched():
        world.run("mirror.key", "mirror.balances")
        feeds = feeds_with_state([world.account], timezone.now())
        return dict(feeds.filter(source="balances").values_list("wallet", "state"))

    wallet = world.firm.add_wallet()
    world.run("mirror.reference")
    assert watched() == {"": "fresh", wallet: "fresh"}

    world.firm.set_wallet_active(wallet, False)
    assert (watched(), len(world.calls("BalanceEx"))) == ({"": "fresh"}, 3)

    world.firm.set_wallet_active(wallet, True)
    assert watched() == {"": "fresh", wallet: "fresh"}


def test_a_missing_permission_disables_only_its_own_feed(world):
    key = world.firm.add_key(set(ALL_PERMISSIONS) - {"query-ledger"})
    change_account(actor=world.admin, account=world.account, credentials={"rest": ApiKey(**key)})
    world.sync()
    world.wait(30)

    refused = world.account.feeds.exclude(refusal="")
    assert "ledger" in {feed.source for feed in refused}
    assert len(world.events("feed.refused")) == refused.count()
    assert (world.account.paused_reason, latest_balances(world.account)["BTC"].balance) == ("", 10)


def test_polling_again_stores_nothing_again(world):
    world.firm.prime_trade()
    world.firm.spot_trade(quantity="0.1")
    world.sync()
    counts = [model.objects.count() for model in (Trade, LedgerEntry, Evidence)]
    world.wait(30)

    assert [model.objects.count() for model in (Trade, LedgerEntry, Evidence)] == counts


def test_the_mirror_keeps_raw_codes_and_cannot_be_edited(world):
    world.firm.prime_trade()
    world.sync()

    entry = world.account.ledger_entries.get(asset="BTC")
    assert entry.raw_asset == "XXBT"
    assert entry.entry_id.encode() in bytes(entry.evidence.body)
    for model, change in (
        (Trade, {"quantity": 2}),
        (LedgerEntry, {"amount": 2}),
        (Evidence, {"body": b""}),
    ):
        with pytest.raises(DatabaseError), transaction.atomic():
            model.objects.update(**change)
    for model in (Trade, LedgerEntry):
        with pytest.raises(DatabaseError), transaction.atomic():
            model.objects.all().delete()
