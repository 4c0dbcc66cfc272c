import json

import pytest
from websockets.exceptions import ConnectionClosedError, InvalidStatus

from tests.sandbox.support import ask, in_seconds, open_prime_stream, receive


@pytest.fixture
def stream(sandbox, firm):
    with open_prime_stream(sandbox, firm.credentials["prime_ws"]) as socket:
        assert receive(socket)["type"] == "hello"
        yield socket


def subscribe(stream, name="Trade", reqid=1, **filters):
    return ask(stream, type="subscribe", reqid=reqid, streams=[{"name": name, **filters}])


def test_a_bad_signature_is_refused_at_the_upgrade(sandbox, firm):
    with (
        pytest.raises(InvalidStatus, match="401"),
        open_prime_stream(sandbox, firm.credentials["prime_ws"] | {"secret": "wrong"}),
    ):
        pass


def test_history_comes_in_pages_with_the_latest_revisions(firm, stream, clock):
    firm.behave(stream_page_size=2)
    firm.prime_trade()
    since = in_seconds(0)
    clock.shift(1)
    ids = [firm.prime_trade(price="100") for _ in range(4)]
    firm.amend_trade(ids[0], quantity="2")
    firm.hide_trade(ids.pop())
    first = subscribe(stream, StartDate=since)
    last = ask(stream, type="page", reqid=1, streams=[{"name": "Trade", "after": first["next"]}])
    assert [row["TradeID"] for row in first["data"] + last["data"]] == ids
    assert (first["initial"], last["page"], "next" in last) == (True, True, False)
    assert (first["data"][0]["Revision"], first["data"][0]["Amount"]) == (1, "200")


def test_updates_follow_an_empty_snapshot_until_cancelled(firm, stream):
    assert subscribe(stream)["data"] == []
    firm.prime_trade(hidden=True)
    firm.cancel_trade(firm.prime_trade())
    assert [receive(stream)["data"][0]["TradeStatus"] for _ in range(2)] == [
        "Confirmed",
        "Canceled",
    ]
    stream.send(json.dumps({"type": "cancel", "reqid": 1}))
    assert ask(stream, type="Ping", reqid=2, data=[{"n": 1}])["data"] == [{"n": 1}]
    firm.prime_trade()
    assert ask(stream, type="Ping", reqid=3)["error"] == {"code": 1, "msg": "missing Ping data"}


@pytest.mark.parametrize(("applies_to_quote", "side"), [(False, "Buy"), (True, "Sell")])
def test_a_trade_sized_in_the_quote(firm, stream, applies_to_quote, side):
    firm.behave(side_applies_to_quote=applies_to_quote)
    firm.prime_trade("ETH-USD", "buy", "4", "2500", quote_sized=True)
    (row,) = subscribe(stream)["data"]
    assert [row[name] for name in ("Side", "Quantity", "Currency", "Amount")] == [
        side,
        "10000",
        "USD",
        "4",
    ]


def test_balance_and_exposure_show_what_is_unsettled(firm, stream, batch_id):
    assert subscribe(stream, "Balance", Currencies=["USD"])["data"][0]["Amount"] == "-32012.8"
    assert subscribe(stream, "Exposure", reqid=2)["data"][0]["Exposure"] == "32012.8"
    firm.settle(batch_id, "USD")
    assert (receive(stream)["data"][0]["Amount"], receive(stream)["data"][0]["Exposure"]) == (
        "0",
        "0",
    )


def test_streams_can_be_dropped(firm, stream):
    firm.drop_streams()
    with pytest.raises(ConnectionClosedError):
        receive(stream)


def test_an_api_users_key_opens_the_stream_until_it_is_withdrawn(sandbox, spot):
    def opens():
        try:
            with open_prime_stream(
                sandbox,
                {"key": key["api_key"], "secret": key["api_secret"]},
            ) as socket:
                return receive(socket)["type"] == "hello"
        except InvalidStatus:
            return False

    user = {"user_id": spot("CreatePrimeApiUser", name="mirror", role="Trader")["id"]}
    spot("UpdatePrimeApiUserRoles", role="Viewer", **user)
    assert spot("ListPrimeApiUsers")["data"][1:] == [spot("GetPrimeApiUser", **user)["data"]]
    key = spot("CreatePrimeApiUserKey", **user)
    spot("UpdatePrimeApiUserKey", key_id=key["id"], whitelisted_ips=["127.0.0.1"], **user)
    (listed,) = spot("ListPrimeApiUserKeys", **user)["data"]
    assert (listed["key"], listed["whitelisted_ips"], "api_secret" in listed) == (
        key["api_key"],
        ["127.0.0.1"],
        False,
    )
    assert "write::orders" not in listed["permissions"]
    for status in ("Disabled", "Enabled"):
        spot("UpdatePrimeApiUser", status=status, **user)
        assert opens() is (status == "Enabled")
    assert spot("DeletePrimeApiUserKey", key_id=key["id"], **user) == {"deleted": True}
    assert not opens()
