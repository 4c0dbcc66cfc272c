from datetime import UTC, datetime
from decimal import Decimal

import pytest

from accounts.models import Account
from kraken_gateway.records import Trade
from settlement.mirror.loader import store_trades
from settlement.mirror.models import Change, Evidence

NOON = datetime(2026, 12, 1, 12, tzinfo=UTC)


@pytest.fixture(params=[2, 3, 100], ids="parts of {}".format)
def store(request, db, monkeypatch):
    monkeypatch.setattr("settlement.mirror.loader.PART_ROWS", request.param)
    account = Account.objects.create(slug="firm", name="Firm")
    evidence = Evidence.objects.create(account=account, origin="file", body=b"", received_at=NOON)
    return lambda trades: store_trades(account, trades, evidence)


def trade(trade_id, quantity=1, revision=0):
    figures = {
        "quantity": Decimal(quantity),
        "amount": Decimal(10),
        "price": None,
        "fee": Decimal(0),
    }
    words = {
        "source": "prime",
        "order_id": "order",
        "symbol": "BTC-USD",
        "side": "buy",
        "fee_asset": "USD",
    }
    return Trade(
        trade_id=trade_id,
        revision=revision,
        executed_at=NOON,
        revised_at=NOON,
        **figures,
        **words,
    )


def current():
    trades = Account.objects.get().trades.filter(superseded=False)
    return sorted(trades.values_list("trade_id", "revision", "quantity"))


def test_revisions_and_conflicts_are_found_however_a_load_is_parted(store):
    trades = [
        trade("a"),
        trade("b", 2, revision=1),
        trade("c"),
        trade("a", 3, revision=1),
        trade("b"),
        trade("c", 9),
    ]

    loaded = store(trades)

    assert (loaded.read, loaded.added, loaded.conflicts) == (6, 5, 1)
    assert current() == [("a", 1, 3), ("b", 1, 2), ("c", 0, 1)]
    assert sorted(Change.objects.filter(topic="trade").values_list("key", flat=True)) == [
        "a",
        "b",
        "c",
    ]
    assert store(trades).added == 0


def test_a_fault_in_the_last_row_stores_nothing(store):
    def trades():
        yield from map(trade, "abcdefg")
        raise ValueError("a bad row")

    with pytest.raises(ValueError, match="a bad row"):
        store(trades())

    assert current() == []
    assert store([trade("a")]).added == 1
