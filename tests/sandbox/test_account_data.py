import csv
import io
import time
import zipfile
from decimal import Decimal

import pytest

from tests.sandbox.support import Refused


def test_the_ledger_pages_newest_first_by_cursor_and_by_offset(firm, spot):
    for _ in range(119):
        firm.post_entry("USD", "1")
    expected = [entry.id for entry in reversed(firm.ledger)]
    assert [key for ofs in (0, 50, 100) for key in spot("Ledgers", ofs=ofs)["ledger"]] == expected
    assert list(spot("Ledgers", type="adjustment", ofs=100)["ledger"]) == expected[100:-1]
    pages = [spot("Ledgers", with_cursor=True)]
    while cursor := pages[-1]["cursor"]["next"]:
        firm.post_entry("USD", "1")
        pages.append(spot("Ledgers", with_cursor=True, cursor=cursor))
    assert [key for page in pages for key in page["ledger"]] == expected
    assert pages[0]["count"] is None


def test_start_is_exclusive_and_end_inclusive(firm, spot):
    start = int(time.time()) - 100
    ids = [firm.spot_trade(at=start + seconds) for seconds in range(4)]
    assert list(spot("TradesHistory", start=start, end=start + 2)["trades"]) == [ids[2], ids[1]]
    assert list(spot("TradesHistory", start=ids[0], end=ids[2], limit=1)["trades"]) == [ids[2]]


def test_a_spot_trade_is_rounded_into_the_ledger_with_its_fee(firm, spot):
    trade_id = firm.spot_trade(
        "PEPE-USD",
        "buy",
        "1000000.12345",
        "0.00001",
        fee="2.5",
        fee_asset="KFEE",
    )
    trade = spot("QueryTrades", txid=trade_id, ledgers=True)[trade_id]
    rows = spot("QueryLedgers", id=",".join(trade["ledgers"])).values()
    assert (trade["vol"], trade["cost"], trade["fee"]) == (
        "1000000.12345",
        "10.000001234",
        "0.025000000",
    )
    assert [(row["asset"], row["amount"], row["fee"]) for row in rows] == [
        ("PEPE", "1000000.12", "0.00"),
        ("ZUSD", "-10.0000", "0.0000"),
        ("KFEE", "0.00", "2.50"),
    ]


def test_wallets_are_separate(firm, spot):
    wallet = firm.add_wallet()
    firm.deposit("DOGE", "5", wallet=wallet)
    assert [row["type"] for row in spot("ListWalletAccounts")["accounts"]] == ["main", "spot"]
    assert spot(f"Balance?account_id={wallet}") == {"XXDG": "5.00000000"}
    assert "XXDG" not in spot("Balance")


def test_a_withdrawal_leaves_the_balance_first_and_is_reversed_when_it_fails(firm, spot):
    refid = firm.withdraw("USD", "100", fee="4", pending=True)
    assert (spot("WithdrawStatus")[0]["status"], firm.balance("USD"), len(firm.ledger)) == (
        "Pending",
        999_896,
        1,
    )
    firm.finish_funding(refid, failed=True)
    assert (spot("WithdrawStatus")[0]["status"], firm.balance("USD")) == ("Failure", 1_000_000)
    assert [(entry.amount, entry.fee) for entry in firm.ledger[1:]] == [(-100, 4), (100, -4)]


def test_deposits_page_by_cursor(firm, spot):
    pending = firm.deposit("BTC", "1", pending=True)
    first = spot("DepositStatus", cursor=True, limit=1)
    last = spot("DepositStatus", cursor=first["next_cursor"], limit=1)
    assert (first["deposits"][0]["refid"], firm.balance("BTC")) == (pending, 0)
    assert (last["deposits"][0]["asset"], "next_cursor" in last) == ("ZUSD", False)


@pytest.mark.parametrize(
    ("report", "rows", "column", "last"),
    [("ledgers", 3, "asset", "USD"), ("trades", 1, "pair", "BTC/USD")],
)
def test_an_export_is_queued_then_fetched_and_removed(
    firm,
    spot,
    clock,
    report,
    rows,
    column,
    last,
):
    firm.behave(export_delay_seconds=60)
    firm.spot_trade()
    export_id = spot("AddExport", report=report, description="backfill", starttm=1)["id"]
    assert spot("ExportStatus", report=report)[0]["status"] == "Queued"
    with pytest.raises(Refused, match="Not ready"):
        spot("RetrieveExport", id=export_id)
    clock.shift(60)
    firm.spot_trade()
    archive = zipfile.ZipFile(io.BytesIO(spot.post("RetrieveExport", id=export_id).content))
    table = list(csv.DictReader(archive.read(f"{report}.csv").decode().splitlines()))
    assert (len(table), table[-1][column], table[-1]["time"][:19]) == (
        rows,
        last,
        "2026-12-01 09:00:00",
    )
    assert spot("RemoveExport", id=export_id, type="delete") == {"delete": True}


def test_tokenized_markets_are_listed_only_on_request(http):
    assert "AAPLx" not in http.get("/0/public/Assets").json()["result"]
    assert list(http.get("/0/public/AssetPairs?aclass_base=tokenized_asset").json()["result"]) == [
        "AAPLxUSD",
        "TSLAxUSD",
    ]
    assert (
        http.get("/0/public/AssetPairs?pair=XDGUSD&assetVersion=1").json()["result"]["DOGE/USD"][
            "base"
        ]
        == "DOGE"
    )


def test_funds_move_between_accounts_and_to_futures(firm, spot):
    sub = firm.add_subaccount(balances={"USD": "500"})
    ends = {"from": sub.iiban, "to": firm.iiban}
    transfer_id = spot("AccountTransfer", asset="USD", amount="300", **ends)["transfer_id"]
    with pytest.raises(Refused, match="Insufficient funds"):
        spot("AccountTransfer", asset="USD", amount="300", **ends)
    assert (sub.balance("USD"), firm.ledger[-1].refid) == (200, transfer_id)
    spot(
        "WalletTransfer",
        asset="ZUSD",
        amount="0.5",
        **{"from": "Spot Wallet", "to": "Futures Wallet"},
    )
    assert (firm.futures_balance("USD"), firm.balance("USD")) == (
        Decimal("0.5"),
        Decimal("1000299.5"),
    )


def test_earn_pays_out_after_unbonding(firm, spot, clock):
    firm.behave(deallocate_delay_seconds=5)
    strategy = {"strategy_id": firm.fund_earn("ETH", "10", unbonding_seconds=86400)}
    assert spot("Earn/Deallocate", amount="4", **strategy) is True
    assert spot("Earn/DeallocateStatus", **strategy) == {"pending": True}
    with pytest.raises(Refused, match="Busy"):
        spot("Earn/Deallocate", amount="1", **strategy)
    clock.shift(5)
    assert (
        Decimal(spot("Earn/Allocations")["items"][0]["amount_allocated"]["unbonding"]["native"])
        == 4
    )
    assert firm.balance("ETH") == 0
    clock.shift(86400)
    assert firm.balance("ETH") == 4
