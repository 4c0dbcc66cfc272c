"""Replies are held to Kraken's own schemas."""

import json

import pytest
from jsonschema import Draft202012Validator

LIMIT = {"type": "buy", "ordertype": "limit", "volume": "1", "price": "60000"}
PUBLIC = ["Time", "SystemStatus", "Assets", "AssetPairs", "Ticker", "Depth?pair=XBTUSD"]


def with_nullable_types(schema):
    """OpenAPI 3.0's `nullable` in JSON Schema's words."""
    if isinstance(schema, list):
        return [with_nullable_types(item) for item in schema]
    if not isinstance(schema, dict):
        return schema
    converted = {name: with_nullable_types(value) for name, value in schema.items()}
    return {"anyOf": [converted, {"type": "null"}]} if schema.get("nullable") is True else converted


@pytest.fixture(scope="module")
def check(shared):
    specs = [
        json.loads((shared / "kraken/openapi" / name).read_text())
        for name in ("spot.json", "futures.json")
    ]
    paths = specs[0]["paths"] | specs[1]["paths"]
    # QueryOrders' schema forgets the map by id, and asks for just one of two shapes that every
    # order has both of.
    queried = paths["/private/QueryOrders"]["post"]["responses"]["200"]["content"][
        "application/json"
    ]["schema"]
    queried["properties"]["result"] = {
        "additionalProperties": {"allOf": queried["properties"]["result"]["oneOf"]},
    }

    def check(path, reply):
        assert not reply.get("error"), path
        (operation,) = (paths[path][method] for method in ("get", "post") if method in paths[path])
        schema = operation["responses"]["200"]["content"]["application/json"]["schema"]
        Draft202012Validator(with_nullable_types(schema)).validate(reply)
        return reply.get("result")

    return check


@pytest.mark.parametrize("call", PUBLIC)
def test_public_replies(http, check, call):
    assert check(f"/public/{call.partition('?')[0]}", http.get(f"/0/public/{call}").json())


def test_private_replies(firm, spot, check, batch_id):
    def call(name, **params):
        result = check(f"/private/{name}", spot.post(name, **params).json())
        assert result, name
        return result

    firm.withdraw("USD", "10")
    txid = call("AddOrder", pair="XBTUSD", **LIMIT)["txid"][0]
    call(
        "AddOrderBatch",
        pair="XBTUSD",
        orders=[LIMIT, LIMIT | {"price": "65000"}, LIMIT | {"volume": "99"}],
    )
    call("CancelOrder", txid=txid)
    call("QueryOrders", txid=txid)
    call("QueryTrades", txid=firm.spot_trades[0].id)
    call("QueryLedgers", id=firm.ledger[0].id)
    strategy = firm.fund_earn("ETH", "3", unbonding_seconds=60)
    firm.fund_earn("USD", "3")
    call("Earn/Deallocate", strategy_id=strategy, amount="1")
    call("Earn/DeallocateStatus", strategy_id=strategy)
    call(
        "AccountTransfer",
        asset="USD",
        amount="1",
        **{"from": firm.iiban, "to": firm.add_subaccount().iiban},
    )
    call(
        "WalletTransfer",
        asset="USD",
        amount="1",
        **{"from": "Spot Wallet", "to": "Futures Wallet"},
    )
    export_id = call("AddExport", report="trades", description="all")["id"]
    call("ExportStatus", report="trades")
    call("RemoveExport", id=export_id, type="delete")
    for name in (
        "Balance",
        "BalanceEx",
        "TradesHistory",
        "Ledgers",
        "DepositStatus",
        "WithdrawStatus",
    ):
        call(name)
    for name in (
        "OpenOrders",
        "ClosedOrders",
        "GetWebSocketsToken",
        "Earn/Strategies",
        "Earn/Allocations",
    ):
        call(name)


def test_futures_replies(futures, check):
    order = {"order": "send", "order_tag": "1", "symbol": "PF_XBTUSD", "side": "buy", "size": 0.5}
    limit, stop = (
        {"orderType": "lmt", "limitPrice": 60000},
        {"orderType": "stp", "stopPrice": 70000},
    )
    reply = futures.batch(
        order | {"orderType": "mkt"},
        order | {"orderType": "post", "limitPrice": 65000},
        *(
            order | kind | {"cliOrdId": name}
            for name, kind in zip("abcd", (limit, limit, stop, stop), strict=True)
        ),
        {"order": "edit", "cliOrdId": "a", "size": 1},
        {"order": "cancel", "cliOrdId": "b"},
        {"order": "cancel", "cliOrdId": "c"},
    )
    check("/batchorder", reply)
    kinds = {event["type"] for row in reply["batchStatus"] for event in row["orderEvents"]}
    assert kinds == {"EXECUTION", "REJECT", "PLACE", "EDIT", "CANCEL"}
    check("/orders/status", futures.send("POST", "orders/status", cliOrdIds=list("abcd")))
    check(
        "/transfer",
        futures.send(
            "POST",
            "transfer",
            fromAccount="flex",
            toAccount="spot",
            unit="usd",
            amount="1",
        ),
    )
    for name in ("instruments", "tickers", "accounts", "openorders", "openpositions", "fills"):
        check(f"/{name}", futures.send("GET", name))
