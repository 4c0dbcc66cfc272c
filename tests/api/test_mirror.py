from datetime import timedelta
from decimal import Decimal

import pytest
from django.utils import timezone

from settlement.api.json import ExactRenderer
from settlement.api.serializers import Amount
from tests.api.support import refusal

TRADES = "accounts/firm/trades/"


def buy(world, **options):
    return world.firm.prime_trade("BTC-USD", "buy", quantity="0.00000001", price="64000", **options)


def read_trades(world):
    world.clock.shift(1)
    world.run("mirror.reference", "mirror.prime")


def ids(rows):
    return [row["trade_id"] for row in rows]


@pytest.mark.parametrize(
    "text",
    ["0.000000000000000001", "99999999999999999999.999999999999999999", "-1.50", "1000"],
)
def test_amounts_are_plain_strings(text):
    assert Amount().to_representation(Amount().to_internal_value(text)) == text
    assert ExactRenderer().render([Decimal(text)]) == f'["{text}"]'.encode()


def test_trades_show_their_current_revision_unless_asked_for_all(api, world):
    trade_id, viewer = buy(world), api("viewer")
    read_trades(world)
    assert viewer.rows(TRADES)[0]["quantity"] == "0.00000001"
    world.firm.amend_trade(trade_id, quantity="2")
    read_trades(world)

    assert [Decimal(row["quantity"]) for row in viewer.rows(TRADES)] == [2]
    assert [row["superseded"] for row in viewer.rows(TRADES, revisions="all")] == [False, True]


def test_trades_filter(api, world):
    batched = world.firm.prime_trade("BTC-USD", "buy", quantity="1", price="64000")
    batch, viewer = world.open_batch(), api("viewer")
    world.clock.shift(60)
    between = timezone.now() - timedelta(seconds=30)
    later = buy(world)
    world.firm.spot_trade("BTC/USD", "sell", "0.1", "64000")
    world.clock.shift(5)
    world.run("mirror.prime", "mirror.spot_trades")
    [spot] = viewer.rows(TRADES, source="spot")

    assert (
        ids(viewer.rows(TRADES, batch=batch.kraken_id))
        == ids(viewer.rows(TRADES, until=between))
        == [batched]
    )
    assert (
        ids(viewer.rows(TRADES, source="prime", since=between))
        == ids(viewer.rows(TRADES, trade_id=later))
        == [later]
    )
    assert (
        viewer.rows(TRADES, order_id=spot["order_id"]) == viewer.rows(TRADES, side="sell") == [spot]
    )
    for name in ("source", "since", "batch"):
        reply = viewer.get(TRADES, **{name: "nonsense"})
        assert (refusal(reply), list(reply.json()["fields"])) == ((400, "invalid"), [name])


def test_paging_neither_skips_nor_repeats_when_rows_share_a_time_and_more_arrive(api, world):
    moment, viewer = timezone.now(), api("viewer")
    held = [buy(world, at=moment) for _ in range(7)]
    read_trades(world)

    seen, page = [], viewer.get(TRADES, limit=2).json()
    while page["next"]:
        seen += ids(page["results"])
        buy(world, at=moment)
        buy(world)
        world.run("mirror.prime")
        cursor, page = page["next"].partition("?")[2], viewer.client.get(page["next"]).json()

    assert sorted(seen + ids(page["results"])) == sorted(held)
    assert refusal(viewer.get(f"accounts/firm/ledger-entries/?{cursor}")) == (400, "invalid_cursor")


def test_balances_are_the_latest_and_say_when_they_are_stale(api, world):
    viewer = api("viewer")
    world.run("mirror.reference", "mirror.balances")
    world.firm.deposit("USD", "5")
    world.clock.shift(5)
    world.run("mirror.balances", "mirror.ledger")

    [usd] = viewer.rows("accounts/firm/balances/", asset="USD")
    assert (Decimal(usd["balance"]), usd["stale"]) == (1000005, False)
    assert (
        Decimal(viewer.rows("accounts/firm/ledger-entries/", type="deposit", limit=1)[0]["amount"])
        == 5
    )
    world.clock.shift(600)
    assert viewer.rows("accounts/firm/balances/", asset="USD") == [usd | {"stale": True}]


def test_feeds_show_as_fresh_refused_or_stale(api, world):
    def states():
        return {
            feed["source"]: feed["state"]
            for feed in api("viewer").rows("accounts/firm/feeds/", limit=3)
        }

    world.sync()
    assert set(states().values()) == {"fresh"}
    world.clock.shift(600)
    world.firm.fail_call("Ledgers", "EGeneral:Permission denied")
    world.run("mirror.ledger", "mirror.balances")

    assert [states()[source] for source in ("ledger", "balances", "spot_trades")] == [
        "refused",
        "fresh",
        "stale",
    ]
    assert (
        "Permission denied"
        in api("viewer").rows("accounts/firm/feeds/", state="refused")[0]["refusal"]
    )


def test_a_failing_job_says_why(api, world):
    world.run("mirror.reference")
    world.firm.fail_call("BalanceEx")
    world.run("mirror.balances")

    [job] = api("viewer").rows("accounts/firm/jobs/", failing="true")

    assert (job["kind"], job["failures"]) == ("mirror.balances", 1)
    assert "Unavailable" in job["error"]
