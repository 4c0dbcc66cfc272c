"""python-kraken-sdk, written by others against the real Kraken, must find the sandbox familiar."""

import asyncio

import pytest
from kraken.futures import Trade as FuturesTrade
from kraken.spot import Market, SpotWSClient, Trade, User

from kraken_gateway.sandbox import Sandbox


@pytest.fixture
def sandbox(monkeypatch):
    """On the real clock, from which the SDK makes its nonces."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with Sandbox() as running:
        yield running


def test_spot_reads(sandbox, firm):
    trade_id = firm.spot_trade("ETH-EUR", "sell", "2", "2300")
    user = User(**firm.credentials["rest"], url=sandbox.rest_url)
    assert user.get_balances()["ZEUR"]["balance"] == "4600.0000"
    assert user.get_trades_history()["trades"][trade_id]["pair"] == "XETHZEUR"
    assert user.get_ledgers_info(asset=["ETH", "EUR"])["count"] == 2
    assert (
        Market(url=sandbox.rest_url).get_asset_pairs(pair="XBTUSD")["XXBTZUSD"]["wsname"]
        == "XBT/USD"
    )


def test_spot_orders_over_rest(sandbox, firm):
    trade = Trade(**firm.credentials["rest"], url=sandbox.rest_url)
    order = {"ordertype": "limit", "type": "buy", "volume": 0.5, "price": 60000}
    ids = [
        row["txid"]
        for row in trade.create_order_batch(orders=[order, order], pair="BTC/USD")["orders"]
    ]
    assert trade.cancel_order_batch(orders=ids) == {"count": 2}
    trade.create_order(
        "market",
        "buy",
        "XBTUSD",
        "0.5",
        close_ordertype="limit",
        close_price="70000",
    )
    assert [order.status for order in firm.orders] == ["canceled", "canceled", "closed", "open"]


def test_spot_batch_over_websocket(sandbox, firm):
    async def send_batch():
        messages, origin = asyncio.Queue(), sandbox.ws_url.removesuffix("/v2")
        urls = {"rest_url": sandbox.rest_url, "ws_url": origin, "auth_ws_url": origin}
        order = {"order_type": "limit", "side": "buy", "order_qty": 0.5, "limit_price": 60000}
        async with SpotWSClient(
            **firm.credentials["rest"],
            callback=messages.put,
            no_public=True,
            **urls,
        ) as client:
            await client.subscribe({"channel": "executions"})
            await client.send_message(
                {"method": "batch_add", "params": {"symbol": "BTC/USD", "orders": [order] * 2}},
            )
            while (reply := await messages.get()).get("method") != "batch_add":
                pass
        return reply

    reply = asyncio.run(asyncio.wait_for(send_batch(), 30))
    assert [row["order_id"] for row in reply["result"]] == [order.id for order in firm.orders]
    assert len(firm.orders) == 2


def test_futures_batch(sandbox, firm):
    firm.fund_futures("USD", "10000")
    trade = FuturesTrade(**firm.credentials["futures"], url=sandbox.futures_url)
    order = {
        "orderType": "lmt",
        "symbol": "PF_XBTUSD",
        "side": "buy",
        "size": 1,
        "limitPrice": 60000,
    }
    reply = trade.create_batch_order(
        [
            {"order": "send", "order_tag": "1", "cliOrdId": "hedge 1", **order},
            {"order": "edit", "cliOrdId": "hedge 1", "size": 2},
            {"order": "cancel", "cliOrdId": "hedge 1"},
        ],
    )
    assert [row["status"] for row in reply["batchStatus"]] == ["placed", "edited", "cancelled"]
    assert trade.get_orders_status(cliOrdIds="hedge 1")["orders"][0]["status"] == "CANCELLED"
