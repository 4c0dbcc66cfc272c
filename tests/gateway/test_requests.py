"""What the client sends and stores, and how it pages."""

import io
import json
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from urllib.parse import parse_qsl, urlsplit

import jsonschema
import pytest

from kraken_gateway.endpoints import ENDPOINTS
from kraken_gateway.errors import OutcomeUnknown, Refused
from kraken_gateway.orders.order import Close
from kraken_gateway.signing import sign_spot
from tests.gateway.support import KEY, PAIR, batch_row, ledger_row, order

END = datetime(2026, 12, 1, 9, 30, tzinfo=UTC)
WINDOW = {"start": END - timedelta(days=1), "end": END}
ONE = Decimal(1)
FULL = order(
    order_type="stop-loss-limit",
    trigger_price="29000",
    trigger_reference="index",
    time_in_force="gtd",
    starts_at=END,
    expires_at=END + timedelta(days=1),
    leverage=2,
    reduce_only=True,
    post_only=True,
    fee_preference="base",
    self_trade_prevention="cancel_both",
    userref=7,
    close=Close(order_type="limit", limit_price=Decimal(31000)),
)
# Kraken documents these, though its published schema lacks them.
NEWER_FIELDS = {
    "Ledgers": {"with_cursor"},
    "TradesHistory": {"with_cursor", "limit"},
    "ClosedOrders": {"with_cursor"},
    "OpenOrders": {"consolidate_taker"},
    "Ticker": {"asset_class"},
}
CALLS = {
    "Assets": lambda k: k.assets("tokenized_asset"),
    "AssetPairs": lambda k: k.asset_pairs("tokenized_asset"),
    "Ticker": lambda k: k.tickers(["AAPLxUSD"], "tokenized_asset"),
    "Depth": lambda k: k.depth("XBTUSD"),
    "BalanceEx": lambda k: k.balances(),
    "Ledgers": lambda k: k.ledgers(**WINDOW),
    "TradesHistory": lambda k: k.trades_history(**WINDOW),
    "QueryLedgers": lambda k: k.query_ledgers(["L1", "L2"]),
    "QueryTrades": lambda k: k.query_trades(["T1"]),
    "DepositStatus": lambda k: k.funding_status("deposit", **WINDOW),
    "WithdrawStatus": lambda k: k.funding_status("withdrawal", **WINDOW, cursor="c"),
    "AddExport": lambda k: k.add_export("ledgers", **WINDOW, description="d"),
    "ExportStatus": lambda k: k.export_status("trades"),
    "RetrieveExport": lambda k: k.retrieve_export("X", io.BytesIO()),
    "RemoveExport": lambda k: k.remove_export("X", finished=True),
    "AddOrder": lambda k: k.add_orders(PAIR, [FULL], deadline=END, validate=True),
    "AddOrderBatch": lambda k: k.add_orders(PAIR, [FULL, order(client_id="a")], deadline=END),
    "CancelOrder": lambda k: k.cancel_order("O1"),
    "OpenOrders": lambda k: k.open_orders(client_id="a"),
    "ClosedOrders": lambda k: k.closed_orders(**WINDOW, userref=7),
    "QueryOrders": lambda k: k.query_orders(["O1"]),
    "GetWebSocketsToken": lambda k: k.socket_token(),
    "AccountTransfer": lambda k: k.account_transfer("USD", ONE, source="A", destination="B"),
    "WalletTransfer": lambda k: k.transfer_to_futures("USD", ONE),
    "Earn/Strategies": lambda k: k.earn_strategies("ETH"),
    "Earn/Allocations": lambda k: k.earn_allocations(),
    "Earn/Deallocate": lambda k: k.deallocate("S", ONE),
    "Earn/DeallocateStatus": lambda k: k.deallocation_pending("S"),
}


@pytest.fixture(scope="module")
def spot_paths(shared):
    return json.loads((shared / "kraken/openapi/spot.json").read_text())["paths"]


@pytest.mark.parametrize("name", CALLS)
def test_requests_fit_krakens_schema(server, rest, spot_paths, name):
    server.fail("EGeneral:Invalid arguments")
    with suppress(Refused):
        CALLS[name](rest)
    request, address = server.requests[0], urlsplit(server.requests[0].path)
    assert address.path.endswith(f"/{name}")
    operation = spot_paths[address.path.removeprefix("/0")][request.method.lower()]
    if request.method == "GET":
        sent = {
            key: int(value) if value.isdigit() else value for key, value in parse_qsl(address.query)
        }
        schema = {
            "properties": {
                parameter["name"]: parameter["schema"] for parameter in operation["parameters"]
            },
        }
    else:
        sent, schema = (
            server.sent,
            next(iter(operation["requestBody"]["content"].values()))["schema"],
        )
    jsonschema.Draft7Validator(schema).validate(sent)
    assert set(sent) - set(schema["properties"]) == NEWER_FIELDS.get(name, set())


def test_the_table_has_every_published_call_but_withdraw(spot_paths):
    published = {path.split("/", 2)[2]: path.startswith("/private") for path in spot_paths}
    assert published.keys() - ENDPOINTS.keys() == {"Withdraw"}
    assert all(
        ENDPOINTS[name].private == published[name] for name in published.keys() & ENDPOINTS.keys()
    )


def test_the_wallet_is_signed_and_the_window_widened_to_whole_seconds(server, rest, recorded):
    server.result({"trades": {}, "count": 0, "cursor": {"next": None}})
    half = timedelta(seconds=0.5)
    rest.trades_history(start=END - half, end=END + half, wallet="W 1")
    request = server.requests[0]
    assert request.path == "/0/private/TradesHistory?account_id=W+1"
    assert request.headers["API-Sign"] == sign_spot(KEY, request.path, recorded.nonce, request.body)
    assert (server.sent["start"], server.sent["end"]) == (1796117399, 1796117401)
    assert (server.sent["consolidate_taker"], server.sent["rebase_multiplier"]) == (
        False,
        "rebased",
    )


@pytest.mark.parametrize(
    "result",
    [
        {},
        {"count": 0},
        {"ledger": {"L1": ledger_row()}, "count": 51},
        {"ledger": {}, "cursor": {"next": "c"}},
    ],
)
def test_a_broken_page_never_passes_for_the_last_one(server, rest, result):
    server.result(result)
    with pytest.raises(OutcomeUnknown):
        rest.ledgers(**WINDOW, cursor="c")


def test_wallets_are_read_whole_and_the_main_one_is_the_default(server, rest):
    for name, kind, following in (("W1", "spot", "c"), ("W2", "main", None)):
        wallet = {
            "account_id": name,
            "type": kind,
            "status": "active",
            "name": None,
            "flags": {"active": True},
        }
        server.result({"accounts": [wallet], "cursor": {"next": following}})
    assert [(wallet.account_id, wallet.is_default) for wallet in rest.wallets().value] == [
        ("W1", False),
        ("W2", True),
    ]


def test_another_batch_than_the_one_asked_for_is_refused(server, rest):
    server.result({"batch": batch_row()})
    with pytest.raises(OutcomeUnknown, match="B_2"):
        rest.get_batch("B_2")


def test_key_info_reads_camel_case_and_stores_no_key(server, rest):
    server.result(
        {
            "apiKeyName": "n",
            "apiKey": "hidden",
            "nonce": str(2**63),
            "permissions": [],
            "queryFrom": "0",
        },
    )
    reply = rest.key_info()
    assert (reply.value.name, reply.value.nonce, reply.value.query_from) == ("n", 2**63, None)
    assert "hidden" not in repr(reply)


@pytest.mark.parametrize(
    "body",
    [b'{"error":[],"result":{"api_secret":"hidden"}}', b'{"result":{"api_secret":"hidden'],
)
def test_an_unreadable_reply_keeps_no_secret(server, rest, body):
    server.answer(body)
    with pytest.raises(OutcomeUnknown) as caught:
        rest.create_api_user_key("U1")
    assert b"hidden" not in caught.value.body


def test_a_plain_call_gives_no_token(server, rest):
    server.result({"token": "hidden", "expires": 900})
    assert rest.call("GetWebSocketsToken").value == {"token": "[redacted]", "expires": 900}


def test_amounts_go_out_as_plain_text_and_floats_not_at_all(server, rest):
    server.result({"refid": "R"})
    rest.transfer_to_futures("BTC", Decimal("1E-8"))
    assert server.sent["amount"] == "0.00000001"
    with pytest.raises(TypeError):
        rest.call("WithdrawInfo", {"amount": 0.1})
    with pytest.raises(ValueError, match="above zero"):
        rest.transfer_to_futures("BTC", Decimal(-1))
