from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from kraken_gateway.sandbox import Sandbox
from tests.sandbox.support import Refused, Spot

SETTLE = "SettlePrimeSettlementBatchAsset"
SYMPTOMS = {
    "drop": httpx.TransportError,
    "hang": httpx.ReadTimeout,
    "500": ValueError,
    "garbled": ValueError,
}


@pytest.mark.parametrize("how", SYMPTOMS)
@pytest.mark.parametrize(("fault", "payments"), [("lose_reply", 1), ("drop_request", 0)])
def test_a_lost_reply_and_a_lost_request_look_alike(firm, spot, batch_id, how, fault, payments):
    getattr(firm, fault)(SETTLE, how=how)
    with pytest.raises(SYMPTOMS[how]):
        spot.post(
            SETTLE,
            timeout=0.2 if how == "hang" else 5,
            batch_id=batch_id,
            asset="USD",
        ).json()
    assert spot.legs(batch_id)["USD"]["can_settle"] is not bool(payments)
    assert len(firm.payments) == payments


def test_a_failed_call_does_nothing_for_as_many_times_as_asked(firm, spot, batch_id):
    firm.fail_call(SETTLE, times=2)
    for _ in range(3):
        spot.post(SETTLE, batch_id=batch_id, asset="USD")
    assert [call.error for call in firm.calls] == [
        "EService:Unavailable",
        "EService:Unavailable",
        None,
    ]
    assert len(firm.payments) == 1


def test_an_error_can_follow_the_act(firm, spot, batch_id):
    firm.fail_reply(SETTLE, "EGeneral:Internal error")
    assert spot.post(SETTLE, batch_id=batch_id, asset="USD").status_code == 500
    assert len(firm.payments) == 1


@pytest.mark.parametrize(("fault", "paid_while_held"), [("hold_reply", 1), ("hold_request", 0)])
def test_a_held_call_waits_while_others_are_served(firm, spot, batch_id, fault, paid_while_held):
    hold = getattr(firm, fault)(SETTLE)
    with ThreadPoolExecutor() as pool:
        reply = pool.submit(spot.settle, batch_id)
        hold.wait_until_reached()
        assert spot("Balance")
        assert (len(firm.payments), reply.done()) == (paid_while_held, False)
        hold.release()
        assert reply.result()["attributes"]["transfer_amount"] == "32012.8"


def test_stopping_does_not_wait_for_a_held_call():
    with ThreadPoolExecutor() as pool, httpx.Client(trust_env=False) as http:
        with Sandbox() as sandbox:
            http.base_url, firm = sandbox.rest_url, sandbox.add_firm()
            hold = firm.hold_reply("Balance")
            reply = pool.submit(Spot(http, firm.credentials["rest"]), "Balance")
            hold.wait_until_reached()
        assert isinstance(reply.exception(), httpx.NetworkError | httpx.RemoteProtocolError)


def test_a_late_ledger_row_keeps_its_time(firm, spot, clock):
    firm.delay_ledger(30)
    late, prompt = firm.post_entry("USD", "5"), firm.post_entry("USD", "7")
    assert late not in spot("Ledgers")["ledger"]
    assert spot("Balance")["ZUSD"] == "1000012.0000"
    clock.shift(30)
    rows = spot("Ledgers")["ledger"]
    assert rows[late]["time"] == rows[prompt]["time"]


def test_public_calls_can_fail_and_kraken_can_be_down(sandbox, http, spot):
    sandbox.fail_call("Time")
    assert http.get("/0/public/Time").json() == {"error": ["EService:Unavailable"]}
    sandbox.set_status("maintenance")
    with pytest.raises(Refused, match="EService:Unavailable"):
        spot("Balance")
