"""The client against the sandbox, which was written apart from it, over real sockets."""

import io
import zipfile
from datetime import timedelta
from decimal import Decimal

import pytest

from kraken_gateway import errors
from kraken_gateway.prime_stream import PrimeStream
from kraken_gateway.signing import ApiKey
from tests.gateway.support import now


def every_page(read, **arguments):
    page = read(**arguments).value
    rows = page.rows
    while page.next:
        page = read(**arguments, cursor=page.next).value
        rows += page.rows
    return rows


def test_reference_data_and_the_key(kraken, firm):
    assert "XXBT" in {asset.code for asset in kraken.assets().value}
    assert "AAPLx" in {asset.code for asset in kraken.assets("tokenized_asset").value}
    assert "XBTUSD" in {pair.altname for pair in kraken.asset_pairs().value}
    assert {pair.aclass_base for pair in kraken.asset_pairs("tokenized_asset").value} == {
        "tokenized_asset",
    }
    assert kraken.system_status().value.status == "online"
    assert abs(kraken.server_time().value - now()) < timedelta(minutes=1)
    info = kraken.key_info()
    assert "query-ledger" in info.value.permissions
    assert firm.credentials["rest"]["key"].encode() not in info.body
    assert Decimal(kraken.call("Balance").value["ZUSD"]) == 1000000


def test_each_wallet_is_read_apart(kraken, firm):
    second = firm.add_wallet()
    firm.deposit("BTC", "2", wallet=second)
    assert [wallet.account_id for wallet in kraken.wallets().value if not wallet.is_default] == [
        second,
    ]
    assert [(row.asset, row.available) for row in kraken.balances(second).value] == [("XXBT", 2)]
    assert [
        row.amount for row in every_page(kraken.ledgers, start=None, end=now(), wallet=second)
    ] == [2]


def test_history_is_paged_whole(kraken, firm):
    ids = [firm.spot_trade(quantity="0.001", price="60000", fee="0.1") for _ in range(105)]
    entries = every_page(kraken.ledgers, start=None, end=now())
    trades = every_page(kraken.trades_history, start=now() - timedelta(hours=1), end=now())
    assert sorted(entry.entry_id for entry in entries) == sorted(entry.id for entry in firm.ledger)
    assert sorted(trade.trade_id for trade in trades) == sorted(ids)
    assert (trades[0].amount, trades[0].fee, trades[0].extra) == (60, Decimal("0.1"), None)
    assert kraken.query_trades([trades[0].trade_id]).value == trades[:1]
    assert kraken.query_ledgers([entries[0].entry_id]).value == entries[:1]


def test_deposits_and_withdrawals_are_paged_whole(kraken, firm):
    deposits = {firm.deposit("BTC", "1") for _ in range(30)}
    withdrawal = firm.withdraw("BTC", "2", "0.1")
    assert deposits <= {
        row.refid
        for row in every_page(kraken.funding_status, kind="deposit", start=None, end=now())
    }
    [row] = every_page(kraken.funding_status, kind="withdrawal", start=None, end=now())
    assert (row.refid, row.amount, row.fee, row.status) == (
        withdrawal,
        2,
        Decimal("0.1"),
        "success",
    )


def test_an_export_from_order_to_removal(kraken, firm):
    export_id = kraken.add_export("ledgers", start=None, end=now(), description="past").value
    [export] = kraken.export_status("ledgers").value
    assert (export.export_id, export.status, export.description) == (export_id, "processed", "past")
    file = io.BytesIO()
    assert kraken.retrieve_export(export_id, file).value == len(file.getvalue())
    with zipfile.ZipFile(file) as archive:
        assert firm.ledger[0].id.encode() in archive.read(archive.namelist()[0])
    assert kraken.remove_export(export_id, finished=True).value


def test_a_batch_from_creation_to_completion(kraken, firm):
    with pytest.raises(errors.NoTradesToSettle):
        kraken.create_batch("currency")
    trade_id = firm.prime_trade("BTC-USD", "buy", quantity="0.5", price="64000", fee="12.80")
    firm.behave(transfer_delay_seconds=None)
    batch = kraken.create_batch("currency").value
    assert (batch.trade_ids, batch.extra) == ((trade_id,), None)
    with pytest.raises(errors.BatchAlreadyActive):
        kraken.create_batch("currency")
    assert kraken.settle_leg(batch.batch_id, "USD").value.amount == Decimal("32012.80")
    with pytest.raises(errors.LegLocked):
        kraken.settle_leg(batch.batch_id, "USD")
    firm.finish_transfers()
    batch = kraken.get_batch(batch.batch_id).value
    assert batch.status == "completed"
    assert {leg.asset: leg.transfers[0].amount for leg in batch.legs} == {
        "BTC": Decimal("0.5"),
        "USD": Decimal("32012.80"),
    }


def test_batches_are_listed_by_offset(kraken, firm):
    ids = firm.add_history(days=3, trades_per_day=2)
    first = kraken.list_batches(limit=2, statuses=["completed"], until=now()).value
    last = kraken.list_batches(limit=2, offset=int(first.next)).value
    assert ([batch.batch_id for batch in first.rows + last.rows], last.next) == (ids[::-1], None)
    assert kraken.list_batches(created_after=first.rows[1].created_at).value.rows == first.rows[:1]


@pytest.mark.parametrize("how", ["drop", "500", "garbled"])
def test_a_lost_reply_is_unknown_and_pays_once(kraken, firm, how):
    firm.behave(locks_legs=False)
    firm.prime_trade(quantity="0.5")
    batch_id = firm.create_batch()
    firm.lose_reply("SettlePrimeSettlementBatchAsset", how=how)
    with pytest.raises(errors.OutcomeUnknown):
        kraken.settle_leg(batch_id, "USD")
    assert len(firm.payments) == 1


def test_an_issued_key_opens_the_stream_until_it_is_deleted(practice, kraken):
    user = kraken.create_api_user("reader", "Trader").value
    assert kraken.update_api_user_role(user.user_id, "Viewer").value.roles == ("Viewer",)
    user = kraken.update_api_user(user.user_id, name="mirror").value
    assert user.name == "mirror"
    assert kraken.get_api_user(user.user_id).value == user
    assert user in kraken.list_api_users().value
    issued = kraken.create_api_user_key(user.user_id)
    key, key_id = issued.value.credential, issued.value.details.key_id
    assert key.secret not in repr(issued) and key.key not in repr(issued)
    updated = kraken.update_api_user_key(user.user_id, key_id, whitelisted_ips=["127.0.0.1"]).value
    assert kraken.list_api_user_keys(user.user_id).value == [updated]
    with PrimeStream(practice.prime_ws_url, key) as stream:
        stream.ping()
        assert stream.receive(10).stream == "Pong"
    assert kraken.delete_api_user_key(user.user_id, key_id).value
    with pytest.raises(errors.KeyRejected), PrimeStream(practice.prime_ws_url, key):
        pass


def test_the_stream_gives_history_then_updates_then_notices_a_drop(practice, firm):
    ids = [
        firm.prime_trade(quantity="0.5", price="60000", quote_sized=bool(n % 2)) for n in range(5)
    ]
    with PrimeStream(practice.prime_ws_url, ApiKey(**firm.credentials["prime_ws"])) as stream:
        stream.subscribe_trades(now() - timedelta(hours=1))
        pages = [stream.receive(10) for _ in range(3)]
        assert [page.ends_history for page in pages] == [False, False, True]
        trades = {
            trade.trade_id: (trade.quantity, trade.amount, trade.extra)
            for page in pages
            for trade in page.rows
        }
        assert trades == dict.fromkeys(ids, (Decimal("0.5"), 30000, None))
        firm.cancel_trade(ids[0])
        assert [(trade.status, trade.revision) for trade in stream.receive(10).rows] == [
            ("cancelled", 1),
        ]
        stream.subscribe_balances()
        assert {row.currency: row.amount for row in stream.receive(10).rows} == {
            "BTC": 2,
            "USD": -120000,
        }
        stream.subscribe_exposure()
        assert stream.receive(10).rows[0].limit == 5000000
        firm.drop_streams()
        with pytest.raises(errors.OutcomeUnknown):
            stream.receive(10)
