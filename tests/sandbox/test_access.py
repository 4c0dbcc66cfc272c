import json
import signal
import subprocess
import sys

import httpx
import pytest

from kraken_gateway.sandbox import Sandbox
from tests.sandbox.support import Refused, Spot, spot_signature, stream_signature


def test_these_tests_sign_as_kraken_documents():
    secret = (
        "kQH5HW/8p1uGOVjbgWA7FunAmGO8lsSUXNsu3eow76sz84Q18fWxnyRzBHCd3pd5nE9qa99HAZtuZuj6F1huXg=="
    )
    body = "nonce=1616492376594&ordertype=limit&pair=XBTUSD&price=37500&type=buy&volume=1.25"
    assert spot_signature(secret, "/0/private/AddOrder", 1616492376594, body).startswith(
        "4/dpxb3iT4tp/ZCVEwSnEsLx",
    )
    signed = stream_signature(
        "example-secret",
        "2026-12-01T09:30:04.000000Z",
        "wss.sandbox.prime.kraken.com",
    )
    assert signed == b"Lahog8xFnN91_-zhTw-PPhxXuzm7b3wPPOluSZTOJcM="


def test_firms_are_told_apart_by_key(sandbox, http, spot):
    other = sandbox.add_firm(balances={"BTC": "2"})
    assert spot("Balance") == {"ZUSD": "1000000.0000"}
    assert Spot(http, other.credentials["rest"])("Balance") == {"XXBT": "2.0000000000"}


def test_a_nonce_must_rise(spot):
    assert spot.post("Balance", nonce=50).headers["x-trace-id"]
    with pytest.raises(Refused, match="EAPI:Invalid nonce"):
        spot("Balance", nonce=50)


def test_revoked_unknown_and_stream_keys_are_invalid(http, firm):
    firm.revoke_key(firm.credentials["rest"])
    for key in (
        firm.credentials["rest"]["key"],
        firm.credentials["prime_ws"]["key"],
        "never-issued",
    ):
        with pytest.raises(Refused, match="EAPI:Invalid key"):
            Spot(http, {"key": key, "secret": "c2VjcmV0"})("Balance")


def test_repeated_bad_signatures_lock_out_every_key_of_the_firm_for_a_while(
    http,
    firm,
    spot,
    clock,
):
    firm.behave(lockout_after=3)
    for _ in range(3):
        with pytest.raises(Refused, match="EAPI:Invalid signature"):
            Spot(http, firm.credentials["transfer"] | {"secret": "c2VjcmV0"})("Balance")
    with pytest.raises(Refused, match="Temporary lockout"):
        spot("Balance")
    clock.shift(901)
    assert spot("Balance")


def test_permissions_and_prime_ops_are_checked(http, firm):
    with pytest.raises(Refused, match=r"Permission denied$"):
        Spot(http, firm.add_key(["query-open-trades"]))("ListPrimeSettlementBatches")
    with pytest.raises(Refused, match="Permission denied:prime ops"):
        Spot(http, firm.add_key(prime_ops=False)).create()
    assert Spot(http, firm.add_key(["query-funds"]))("GetApiKeyInfo")["permissions"] == [
        "query-funds",
    ]


@pytest.mark.parametrize(
    ("tier", "cost", "allowed"),
    [("pro", 2, 10), ("pro", 4, 5), ("starter", 2, 7)],
)
def test_the_call_counter_fills_and_decays(sandbox, http, clock, tier, cost, allowed):
    firm = sandbox.add_firm(tier=tier, history_call_cost=cost)
    spot = Spot(http, firm.credentials["rest"])
    for _ in range(allowed + 1):
        spot.post("Ledgers")
    assert [call.error for call in firm.calls] == [None] * allowed + ["EAPI:Rate limit exceeded"]
    clock.shift(4)
    assert spot("Ledgers")["count"] == 1


def test_a_seed_gives_the_same_ids():
    ids = [Sandbox(seed=seed).add_firm().prime_trade() for seed in (1, 1, 2)]
    assert ids[0] == ids[1] != ids[2]


def test_mistakes_in_a_scenario_are_named(sandbox, firm):
    with pytest.raises(ValueError, match="not an exact number"):
        firm.deposit("USD", 0.1)
    with pytest.raises(ValueError, match="No endpoint 'Settle'"):
        firm.lose_reply("Settle")
    with pytest.raises(TypeError, match="confirm_delay"):
        sandbox.add_firm(confirm_delay=1)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_the_command_serves_a_firm_with_trades_and_stops_cleanly(stop, request):
    command = [sys.executable, "-m", "kraken_gateway.sandbox"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=request.config.rootpath) as process:
        try:
            announced = json.loads(process.stdout.readline())
            with httpx.Client(base_url=announced["rest_url"], trust_env=False) as http:
                batch = Spot(http, announced["credentials"]["rest"]).create()
        finally:
            process.send_signal(stop)
        assert process.wait(timeout=10) == 0
    assert announced.keys() == {"rest_url", "futures_url", "prime_ws_url", "ws_url", "credentials"}
    assert [leg["asset"] for leg in batch["legs"]] == ["BTC", "ETH", "EUR", "SOL", "USD"]


def test_odd_values_in_any_field_get_an_answer_and_never_a_crash(firm, spot, batch_id):
    usual = {"pair": "XBTUSD", "type": "buy", "ordertype": "limit", "volume": "1", "price": "60000"}
    fields = {
        "AddOrder": [*usual, "close", "oflags", "userref", "expiretm", "deadline", "leverage"],
        "AddOrderBatch": ["orders"],
        "CancelOrderBatch": ["orders"],
        "ClosedOrders": ["start", "ofs", "userref", "cursor"],
        "Ledgers": ["asset", "start", "end", "ofs", "cursor"],
        "DepositStatus": ["cursor", "limit", "asset"],
        "ListPrimeSettlementBatches": ["statuses", "from", "offset"],
    }
    for name, names in fields.items():
        for field in names:
            for value in ("", "x", "-1", "1e999", 10**25, [[]], {"a": 1}, True):
                reply = spot.post(name, **(usual if name == "AddOrder" else {}) | {field: value})
                assert reply.status_code == 200, (name, field, value)
