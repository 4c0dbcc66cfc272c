"""A record that only a file shows explains nothing. All that it does is raise its own break."""

import io
from datetime import timedelta

import pytest
from django.db import DatabaseError, connection
from django.db.migrations.executor import MigrationExecutor
from django.utils import timezone

from settlement.db import execute
from settlement.funding.projection import latest_projection, project
from settlement.imports.uploads import upload_file, withdraw
from settlement.mirror.prices import price
from tests.reconcile.desk import D, entry, leg, spot, table
from tests.reconcile.test_kraken_first import (
    buy,
    conflicts,
    poll,
    upload_batch,
    upload_rows,
    upload_trade,
)

PHANTOM = ("missing_at_kraken", "USD", -32000)


@pytest.fixture
def world(make_world):
    world = make_world()
    world.run("mirror.reference")
    return world


def past_grace(world):
    poll(world)
    poll(world, 400)


def others(world):
    return [one for one in world.breaks() if one[0] != "record_conflict"]


def book(world, trade_id, ref="P", quantity="0.5", amount="32000", period=(None, None)):
    figures = {"symbol": "BTC-USD", "side": "buy", "quantity": quantity, "amount": amount}
    text = table(
        [{"ref": ref, "trade_id": trade_id, "time": timezone.now().isoformat(), **figures}],
    )
    file = io.BytesIO(text.encode())
    return upload_file(
        actor=world.operator,
        account=world.account,
        file=file,
        name="books.csv",
        period=period,
    )


def limit_key(world, start):
    world.account.feeds.filter(source__in=["ledger", "spot_trades"]).update(complete_from=start)


def stray_debit(world, type):
    world.firm.post_entry("USD", "-250", type, refid="STRAY")
    past_grace(world)
    assert world.breaks() == [("ledger_unexplained", "USD", -250)]


def test_an_uploaded_trade_explains_no_debit_and_its_cancellation_takes_nothing_back(world):
    stray_debit(world, "trade")
    upload_rows(world, spot("STRAY", vol=0, cost=250))
    upload_trade(world, "STRAY", "1", TradeStatus="Canceled", Revision=1)
    past_grace(world)
    assert others(world) == [("ledger_unexplained", "USD", -250)]
    assert sorted(conflicts(world)) == [("USD", -250), ("USD", D("-13.80"))]


def test_a_later_revision_does_not_shrink_a_trades_own_break(world):
    poll(world)
    upload_trade(world, "NEVER")
    upload_trade(world, "NEVER", "1", Revision=1)
    past_grace(world)
    assert world.breaks() == [("record_conflict", "USD", D("-32012.80"))]


@pytest.mark.parametrize("status", ["removed", "settled"])
def test_an_uploaded_batch_explains_no_debit(world, status):
    stray_debit(world, "transfer")
    upload_batch(world, "B1", ["NEVER"], leg("USD", "-250", {"STRAY": "250"}) | {"status": status})
    past_grace(world)
    assert (others(world), conflicts(world)) == (
        [("ledger_unexplained", "USD", -250)],
        [("USD", -250)],
    )


@pytest.mark.parametrize("witness", ["trade", "batch", "cancellation", "old trade"])
def test_no_file_stands_in_for_a_trade_that_kraken_never_had(world, witness):
    poll(world)
    books = book(world, "NEVER")
    past_grace(world)
    assert world.breaks() == [PHANTOM]

    if witness == "batch":
        upload_batch(world, "B1", ["NEVER"])
    elif witness == "old trade":
        limit_key(world, timezone.now() - timedelta(days=1))
        upload_rows(
            world,
            spot("NEVER", vol="0.5", cost=32000),
            at=timezone.now() - timedelta(days=30),
        )
    else:
        upload_trade(world, "NEVER", TradeStatus="Confirmed" if witness == "trade" else "Canceled")
    if witness == "cancellation":
        real = world.firm.prime_trade("BTC-USD", "buy", quantity="2", price="64000")
        today = timezone.now().date()
        covering = (today - timedelta(days=1), today)
        book(world, real, ref="Q", quantity="2", amount="128000", period=covering)
        withdraw(actor=world.operator, upload=books, reason="Sent by mistake")
    past_grace(world)

    assert (others(world), len(conflicts(world))) == ([PHANTOM], 1)


def test_an_uploaded_batch_is_set_aside_at_once(world):
    world.run("batches.list")
    upload_batch(world, "B1", ["NEVER"])
    assert list(world.account.batches.values_list("set_aside", "named_trades__set_aside")) == [
        (True, True),
    ]


def test_an_uploaded_batch_neither_takes_a_trade_nor_leaves_one_behind(world):
    named, _ = buy(world), buy(world)
    poll(world)
    upload_batch(world, "B1", [named])
    past_grace(world)
    project(world.account)
    assert (others(world), latest_projection(world.account, "currency").trade_count) == ([], 2)

    world.open_batch()
    assert others(world) == []


def test_an_uploaded_trade_is_in_no_price_and_no_forecast(world):
    poll(world)
    upload_trade(world, "CHEAP", "0.01", at=timezone.now() + timedelta(days=365))
    assert price(world.account, "BTC") is None

    buy(world)
    world.firm.post_entry("BTC", "-9", "transfer")
    past_grace(world)
    project(world.account)
    one = world.account.breaks.get(kind="ledger_unexplained")
    assert (one.severity, one.value, latest_projection(world.account, "currency").trade_count) == (
        "high",
        576000,
        1,
    )


def test_a_trade_that_krakens_batch_names_does_not_outbid_krakens_own_price(world):
    hidden, _ = buy(world, hidden=True), buy(world)
    world.open_batch()
    upload_trade(world, hidden, "0.01", at=timezone.now() + timedelta(days=365))
    assert (world.account.trades.get(trade_id=hidden).set_aside, price(world.account, "BTC")) == (
        False,
        64000,
    )


def test_another_accounts_ledger_leaves_the_chain_and_the_balances_alone(world):
    world.sync()
    upload_rows(
        world,
        entry("X1", "USD", "700", "700", type="deposit"),
        entry("X2", "CHF", "9", "9", type="deposit"),
    )
    world.clock.shift(30)
    world.firm.deposit("USD", "5")
    world.wait(30)
    world.wait(400)
    assert (others(world), sorted(conflicts(world))) == ([], [("CHF", 9), ("USD", 700)])
    assert not world.account.chains.filter(asset="CHF").exists()
    with pytest.raises(DatabaseError):
        execute("UPDATE mirror_ledgerentry SET amount = 0, set_aside = false WHERE from_file")


def test_an_uploaded_entry_counts_once_kraken_shows_it(world):
    poll(world)
    world.firm.post_entry("USD", "-250", "transfer")
    real = world.firm.ledger[-1]
    upload_rows(world, entry(real.id, "USD", "-250", refid=real.refid))
    past_grace(world)
    assert world.breaks() == [("ledger_unexplained", "USD", -250)]


@pytest.mark.parametrize("spoiled", ["refused", "narrowed"])
def test_spoiling_a_key_does_not_make_a_file_a_witness(world, spoiled):
    world.firm.spot_trade()
    stray_debit(world, "trade")
    at = timezone.now() - timedelta(seconds=60)
    if spoiled == "refused":
        world.account.feeds.filter(source="spot_trades").update(
            refusal="EGeneral:Permission denied",
        )
    else:
        limit_key(world, timezone.now())
    upload_rows(world, spot("STRAY", vol=0, cost=250), at=at)
    world.run("reconcile.run")
    assert world.breaks() == [("ledger_unexplained", "USD", -250)]


def test_a_refused_feed_does_not_let_a_file_vouch_for_a_time_either(world):
    poll(world)
    world.account.feeds.filter(source="ledger").update(refusal="EGeneral:Permission denied")
    world.clock.shift(60)
    trade_id = world.firm.spot_trade()
    world.run("mirror.spot_trades")
    upload_rows(world, entry("L1", "USD", "1"), at=timezone.now() - timedelta(seconds=30))
    world.clock.shift(400)
    world.account.coverage.update(end=timezone.now())
    world.run("reconcile.run")
    assert world.account.breaks.get(subject=trade_id, kind="ledger_missing").status == "waiting"


def test_uploads_count_until_the_first_read_is_whole(world):
    world.firm.post_entry("USD", "-250", "transfer", refid="STRAY")
    upload_batch(world, "B1", ["NEVER"], leg("USD", "-250", {"STRAY": "250"}))
    upload_rows(world, entry("L1", "CHF", "9", "9", type="deposit"))
    upload_trade(world, "T1")
    book(world, "NEVER")
    world.run("reconcile.run")
    assert (price(world.account, "BTC"), world.account.chains.filter(asset="CHF").exists()) == (
        64000,
        True,
    )

    past_grace(world)

    assert (price(world.account, "BTC"), world.account.chains.filter(asset="CHF").exists()) == (
        None,
        False,
    )
    assert sorted(others(world)) == [("ledger_unexplained", "USD", -250), PHANTOM]


def test_old_history_counts_until_it_would_explain_something_later(world):
    poll(world)
    limit_key(world, timezone.now() - timedelta(days=1))
    upload_rows(world, spot("STRAY", vol=0, cost=250), at=timezone.now() - timedelta(days=30))
    poll(world)
    assert not world.account.trades.get().set_aside

    world.firm.post_entry("USD", "-250", "trade", refid="STRAY")
    past_grace(world)

    assert (others(world), conflicts(world)) == (
        [("ledger_unexplained", "USD", -250)],
        [("USD", -250)],
    )


def test_the_upgrade_sets_aside_what_had_explained_a_debit(world):
    world.firm.post_entry("USD", "-250", "trade", refid="STRAY")
    poll(world)
    upload_rows(world, spot("STRAY", vol=0, cost=250))
    poll(world)
    world.account.trades.update(set_aside=False)

    execute(
        MigrationExecutor(connection)
        .loader.get_migration("mirror", "0009_set_aside")
        .operations[-1]
        .sql,
    )
    poll(world, 400)

    assert world.account.trades.get().set_aside
