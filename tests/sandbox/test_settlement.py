from decimal import Decimal

import pytest

from tests.sandbox.support import Refused


def test_a_batch_goes_from_creation_to_completion(firm, spot, clock):
    firm.behave(confirm_delay_seconds=60, transfer_delay_seconds=10, complete_delay_seconds=86400)
    trade_id = firm.prime_trade("BTC-USD", "buy", "0.5", "64000", fee="12.80")
    batch = spot.create()
    assert batch["trade_ids"] == [trade_id]
    assert [
        (leg["asset"], leg["direction"], leg["amount"], leg["can_settle"]) for leg in batch["legs"]
    ] == [
        ("BTC", "incoming", "0.5", False),
        ("USD", "outgoing", "32012.8", True),
    ]
    with pytest.raises(Refused, match="is not confirmed"):
        spot.settle(batch["id"])

    clock.shift(70)
    assert spot.batch(batch["id"])["attributes"]["status"] == "partially_settled"
    assert spot.settle(batch["id"])["attributes"]["transfer_status"] == "pending"
    assert spot.legs(batch["id"])["USD"]["status"] == "in_progress"
    with pytest.raises(Refused, match="leg is locked"):
        spot.settle(batch["id"])

    clock.shift(10)
    assert spot.batch(batch["id"])["attributes"]["status"] == "settled"
    clock.shift(86400)
    assert spot.batch(batch["id"])["attributes"]["status"] == "completed"
    (transfer,) = spot.legs(batch["id"])["USD"]["transfers"]
    (entry,) = spot("Ledgers", asset="USD", type="transfer")["ledger"].values()
    assert (entry["refid"], entry["amount"]) == (transfer["external_transfer_id"], "-32012.8000")
    assert spot("Balance") == {"ZUSD": "967987.2000", "XXBT": "0.5000000000"}


def test_each_kind_has_one_active_batch_of_its_confirmed_trades(firm, spot, batch_id):
    with pytest.raises(Refused, match="already has an active"):
        spot.create()
    firm.prime_trade("AAPLx-USD", status="Pending")
    firm.cancel_trade(firm.prime_trade("AAPLx-USD"))
    with pytest.raises(Refused, match="no trades to settle for asset kind tokenized_equity"):
        spot.create(asset_kind="tokenized_equity")
    firm.prime_trade("AAPLx-USD", "buy", "3", "230")
    legs = spot.create(asset_kind="tokenized_equity")["legs"]
    assert [(leg["asset"], leg["amount"]) for leg in legs] == [("AAPLx", "3"), ("USD", "690")]


def test_times_tell_whether_a_trade_came_before_a_batch_even_on_a_stopped_clock(firm, batch_id):
    firm.prime_trade()
    before, after = firm.trades
    assert before.time <= firm.batch(batch_id).created_at < after.time
    assert all(
        entry.time >= firm.batch(batch_id).created_at
        for entry in firm.ledger
        if entry.type == "transfer"
    )


def test_bad_settle_calls_move_nothing(firm, spot, batch_id):
    firm.withdraw("USD", "999000")
    for asset, error in (
        ("USD", "insufficient funds"),
        ("BTC", "not outgoing"),
        ("ETH", "not found"),
    ):
        with pytest.raises(Refused, match=error):
            spot.settle(batch_id, asset)
    with pytest.raises(Refused, match="EOTC:Invalid arguments:amount"):
        spot("SettlePrimeSettlementBatchAsset", batch_id=batch_id, asset="USD", amount="1")
    assert firm.payments == []


def test_failed_and_short_transfers_leave_the_rest_to_pay(firm, spot, batch_id):
    firm.fail_transfer("USD")
    firm.short_transfer("USD", by="12.80")
    seen = []
    for _ in range(3):
        spot.settle(batch_id)
        seen.append(spot.legs(batch_id)["USD"])
    assert [leg["status"] for leg in seen] == ["unsettled", "partially_settled", "settled"]
    assert len({leg["latest_spot_transfer"]["id"] for leg in seen}) == 3
    assert [transfer["amount"] for transfer in seen[-1]["transfers"]] == ["32000", "12.8"]
    assert [payment.outcome for payment in firm.payments] == ["failed", "short", "completed"]


def test_without_locks_a_repeated_settle_pays_again(firm, spot, batch_id):
    firm.behave(locks_legs=False)
    spot.settle(batch_id)
    spot.settle(batch_id)
    assert firm.balance("USD") == 1_000_000 - 2 * Decimal("32012.80")


@pytest.mark.parametrize(
    ("behaviour", "amount"),
    [
        ({}, "101.69"),
        ({"fees_netted": False}, "100.69"),
        ({"leg_decimals": 1}, "101.7"),
        ({"leg_decimals": 1, "truncates_legs": True}, "101.6"),
    ],
)
def test_netting_follows_the_behaviour(firm, spot, behaviour, amount):
    firm.behave(**behaviour)
    firm.prime_trade("SOL-USD", "buy", "1", "100.69", fee="1")
    assert spot.legs(spot.create()["id"])["USD"]["amount"] == amount


def test_ids_can_be_unrelated_and_transfers_unlisted(firm, spot):
    firm.behave(transfer_id_is_refid=False, trade_ids_are_stream_ids=False)
    trade_id, batch_id = firm.prime_trade(), firm.create_batch()
    (transfer,) = spot.legs(batch_id)["BTC"]["transfers"]
    assert trade_id not in spot.batch(batch_id)["trade_ids"]
    assert transfer["external_transfer_id"] not in [entry.refid for entry in firm.ledger]
    firm.behave(lists_transfers=False)
    assert "transfers" not in spot.legs(batch_id)["BTC"]


def test_an_overstated_leg_affects_one_batch(firm, spot):
    firm.overstate_leg("USD", by="0.01")
    for expected in ("100.01", "100"):
        firm.prime_trade("SOL-USD", "buy", "1", "100")
        batch_id = firm.create_batch()
        assert spot.legs(batch_id)["USD"]["amount"] == expected
        firm.complete(batch_id)


def test_amounts_are_exact_to_38_digits(firm, spot):
    firm.behave(leg_decimals=18)
    firm.prime_trade("PEPE-USD", "buy", "12345678901234567890.123456789012345678", "0.00001")
    firm.prime_trade("PEPE-USD", "buy", "0.000000000000000001", "0.00001")
    spot.create()
    assert spot("Balance")["PEPE"] == "12345678901234567890.123456789012345679"


def test_history_is_listed_in_pages_and_its_ledger_chains(firm, spot):
    made = firm.add_history(days=5)
    first = spot("ListPrimeSettlementBatches", limit=3, statuses=["completed"])
    rest = spot("ListPrimeSettlementBatches", limit=3, offset=3)
    assert [batch["id"] for batch in first["data"] + rest["data"]] == made[::-1]
    assert (first["pagination"]["has_more"], rest["pagination"]["has_more"]) == (True, False)
    assert not any(
        "trade_ids" in batch or "transfers" in batch["legs"][0] for batch in first["data"]
    )
    since = {"from": first["data"][1]["attributes"]["created_at"]}
    assert [batch["id"] for batch in spot("ListPrimeSettlementBatches", **since)["data"]] == made[
        -1:
    ]
    running = {}
    for entry in firm.ledger:
        running[entry.asset] = running.get(entry.asset, 0) + entry.amount - entry.fee
        assert entry.balance == running[entry.asset] >= 0
