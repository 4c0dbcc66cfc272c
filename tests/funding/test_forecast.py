from datetime import UTC, datetime
from decimal import Decimal

from django.db import connection
from django.test.utils import CaptureQueriesContext

from settlement.funding.forecast import Line, forecast_for
from settlement.funding.variance import differences
from tests.funding.desk import cut_off_at_noon, line, read


def test_only_what_has_arrived_counts_against_a_shortfall():
    amounts = {
        "projected_out": 70,
        "open_out": 50,
        "open_in": 30,
        "projected_in": 5,
        "deposits": 40,
    }
    usd = Line("USD", Decimal(20), **{name: Decimal(amount) for name, amount in amounts.items()})
    assert (
        usd.shortfall,
        usd.shortfall_after_deposits,
        usd.shortfall_after_incoming,
        usd.spare,
    ) == (100, 60, 25, 0)


def test_without_balances_the_shortfall_is_not_known():
    assert Line("USD", None, open_out=Decimal(1)).shortfall is None


def test_the_largest_amounts_stay_exact():
    owed = Decimal("99999999999999999999.000000000000000002")
    assert Line("X", Decimal("1e-18"), open_out=owed).shortfall == Decimal(
        "99999999999999999999.000000000000000001",
    )


def test_the_forecast_adds_open_legs_to_both_kinds_of_next_batch(world):
    world.firm.behave(transfer_delay_seconds=None)
    cut_off_at_noon(world)
    world.firm.prime_trade("BTC-USD", "buy", "0.1", "60000")
    world.firm.create_batch()
    world.firm.prime_trade("BTC-USD", "buy", "0.2", "60000", fee="12.5", fee_asset="USD")
    world.firm.cancel_trade(world.firm.prime_trade("BTC-USD", "buy", "9", "60000"))
    world.firm.prime_trade("AAPLx-USD", "sell", "10", "200")
    world.firm.deposit("USD", "3000", fee="5", pending=True)
    read(world)
    world.run("mirror.deposits")

    forecast = forecast_for(world.account)
    usd = forecast.line("USD")
    assert (usd.open_out, usd.projected_out, usd.projected_in, usd.deposits) == (
        6000,
        Decimal("12012.5"),
        2000,
        2995,
    )
    assert (usd.shortfall, usd.shortfall_after_deposits) == (Decimal("8012.5"), Decimal("5017.5"))
    assert (forecast.line("BTC").open_in, forecast.line("BTC").projected) == (
        Decimal("0.1"),
        Decimal("0.2"),
    )
    assert (forecast.line("AAPLx").shortfall, forecast.line("AAPLx").needed_by) == (10, None)
    assert usd.needed_by == datetime(2026, 12, 1, 12, tzinfo=UTC)
    currency, equity = forecast.next_batches
    assert (round(currency.seconds_to_cut_off / 3600), equity.seconds_to_cut_off) == (3, None)
    assert [(credit.asset, credit.limit, credit.used > 0) for credit in forecast.credit] == [
        ("USD", 5000000, True),
    ]
    assert forecast.doubts == usd.doubts == []


def test_a_deposit_that_the_ledger_shows_is_no_longer_on_its_way(world):
    refid = world.firm.deposit("USD", "3000", pending=True)
    world.run("mirror.deposits")
    world.firm.finish_funding(refid)
    world.run("mirror.ledger", "mirror.balances")
    assert (line(world, "USD").available, line(world, "USD").deposits) == (13000, 0)


def test_pending_and_quote_sized_trades_and_stale_feeds_are_named(world):
    world.firm.prime_trade("BTC-USD", "buy", "1", "60000", status="Pending")
    world.firm.prime_trade("ETH-EUR", "buy", "1", "2000", quote_sized=True)
    read(world)
    world.clock.shift(600)
    forecast = forecast_for(world.account)
    assert forecast.line("USD").projected == 0
    assert forecast.line("USD").doubts == ["Pending trades left out until Kraken confirms them: 1."]
    assert "quote_sized_side" in forecast.line("EUR").doubts[0]
    assert "Prime trades: stale, last read 10 minutes ago." in forecast.doubts
    assert "The next currency batch was last projected 10 minutes ago." in forecast.doubts


def test_amended_and_backdated_trades_reach_the_projection(world):
    first = world.firm.prime_trade("BTC-USD", "buy", "1", "100")
    read(world)
    world.firm.prime_trade("BTC-USD", "buy", "1", "7", at=datetime(2026, 12, 1, 8, 30, tzinfo=UTC))
    read(world)
    assert line(world, "USD").projected == -107
    world.firm.amend_trade(first, quantity="2")
    read(world)
    assert line(world, "USD").projected == -207


def test_trades_are_not_counted_again_once_they_are_a_leg(world):
    world.firm.prime_trade("BTC-USD", "buy", "0.1", "60000")
    read(world)
    world.firm.create_batch()
    world.run("batches.list", "batches.follow")
    assert (line(world, "USD").open_out, line(world, "USD").projected_out) == (6000, 0)
    assert "yet to be projected" in forecast_for(world.account).doubts[0]


def test_reading_the_forecast_touches_no_trades(world):
    world.firm.prime_trade("BTC-USD", "buy", "0.1", "60000")
    read(world)
    with CaptureQueriesContext(connection) as queries:
        assert line(world, "USD").projected == -6000
    assert not [query for query in queries if "mirror_trade" in query["sql"]]


def test_a_shortfall_is_announced_once_for_each_episode(world):
    def after(seconds, side=None):
        if side:
            world.firm.prime_trade("BTC-USD", side, "1", "200")
        world.clock.shift(seconds)
        read(world)
        return len(world.events("funding.shortfall"))

    world.firm.prime_trade("BTC-USD", "buy", "1", "9900")
    assert [after(0, "buy"), after(1, "sell"), after(60)] == [0, 0, 0]  # too brief to tell anyone
    assert [
        after(0, "buy"),
        after(31),
        after(60),
        after(60, "sell"),
        after(60, "buy"),
        after(60),
    ] == [0, 1, 1, 1, 1, 1]
    assert [after(1, "sell"), after(901), after(1, "buy"), after(31)] == [1, 1, 1, 2]
    assert Decimal(world.events("funding.shortfall")[0].data["shortfall"]) == 100


def test_a_batch_is_compared_with_the_last_forecast_before_it(world):
    amended = world.firm.prime_trade("BTC-USD", "buy", "1", "1000")
    cancelled = world.firm.prime_trade("BTC-USD", "buy", "1", "50")
    read(world)
    world.firm.amend_trade(amended, price="1100")
    world.firm.cancel_trade(cancelled)
    world.firm.prime_trade("BTC-USD", "buy", "1", "300")
    world.firm.overstate_leg("USD", "7")
    world.clock.shift(1)
    batch_id = world.firm.create_batch()
    world.clock.shift(1)
    world.firm.prime_trade("BTC-USD", "buy", "1", "9")
    # a later projection, made before we hear of the batch
    world.run("mirror.prime", "funding.forecast")
    world.wait(1)

    _, usd = differences(world.account.batches.get(kraken_id=batch_id).forecast)
    assert (usd.forecast, usd.actual, usd.difference) == (-1050, -1407, -357)
    causes = {cause.code: cause.amount for cause in usd.causes}
    assert causes == {
        "later_trades": -300,
        "changed_trades": -100,
        "left_out": 50,
        "unexplained": -7,
    }

    world.clock.shift(7200)
    read(world)
    # that batch's, and the latest
    assert world.account.projections.filter(asset_kind="currency").count() == 2
