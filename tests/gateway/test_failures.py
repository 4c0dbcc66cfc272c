"""Every failure is classed by whether Kraken may have acted."""

import io
import socket
import threading
from datetime import UTC, datetime
from decimal import Decimal

import pytest

from kraken_gateway import errors
from kraken_gateway.client import KrakenClient
from kraken_gateway.endpoints import ENDPOINTS
from kraken_gateway.errors import NotExecuted, OutcomeUnknown
from kraken_gateway.signing import ApiKey
from tests.gateway.support import KEY, batch_row


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("EAPI:Invalid key", errors.KeyRejected),
        ("EAPI:Invalid signature", errors.KeyRejected),
        ("EGeneral:Temporary lockout", errors.KeyRejected),
        ("EGeneral:Permission denied:prime ops", errors.PermissionDenied),
        ("EAPI:Invalid nonce", errors.InvalidNonce),
        ("EAPI: Rate limit exceeded", errors.RateLimited),
        ("EService:Market in cancel_only mode", NotExecuted),
        (
            "EOTC:Conflict:client already has an active settlement batch for this kind",
            errors.BatchAlreadyActive,
        ),
        (
            "EOTC:Invalid arguments:no trades to settle for asset kind currency",
            errors.NoTradesToSettle,
        ),
        ("EOTC:Conflict:settlement batch leg is locked", errors.LegLocked),
        ("EOTC:Conflict:settlement batch is not confirmed", errors.Refused),
        ("EOrder:Insufficient funds", errors.Refused),
        ("EOrder:Cannot open position", errors.Refused),
        ("EOrder:Cannot open opposing position", errors.Refused),
        ("EEarnings:Below min:(De)allocation operation amount less than minimum", errors.Refused),
        (
            (
                "EEarnings:Insufficient funds:Insufficient funds to complete the (de)allocation"
                " request"
            ),
            errors.Refused,
        ),
        ("EEarnings:Busy", NotExecuted),
        ("EFunding:Insufficient funds", OutcomeUnknown),
        ("EGeneral:Invalid arguments:volume", errors.Refused),
        ("EGeneral:Invalid arguments:cl_ord_id not unique", OutcomeUnknown),
        ("EOrder:Reduce only:Position is closed", OutcomeUnknown),
        ("EService:Unavailable", OutcomeUnknown),
        ("EService:Deadline elapsed", OutcomeUnknown),
        ("EGeneral:Internal error:7", OutcomeUnknown),
        ("ENew:Never seen", OutcomeUnknown),
    ],
)
def test_an_error_reaches_the_turn_with_its_class_and_the_write_is_sent_once(
    server,
    rest,
    recorded,
    text,
    kind,
):
    server.fail(text)
    with pytest.raises(errors.KrakenError) as caught:
        rest.settle_leg("B_1", "USD")
    assert type(caught.value) is kind
    assert (str(caught.value), caught.value.trace_id) == (text, "trace-1")
    assert text.encode() in caught.value.body
    assert recorded.errors == [caught.value]
    assert len(server.requests) == 1


@pytest.mark.parametrize(
    ("body", "status"),
    [
        (b"<html>", 200),
        (b"", 200),
        (b"[]", 200),
        ({"error": []}, 200),
        ({"error": "EAPI:Invalid nonce"}, 200),
        ({"error": [], "result": {"batch": {"id": "B_1"}}}, 200),
        ({"error": ["EAPI:Invalid nonce"], "result": {"batch": batch_row()}}, 200),
        ({"error": ["EOrder:Insufficient funds", "EService:Unavailable"]}, 200),
        ({"error": ["EOTC:Conflict"]}, 500),
        (b"", 403),
    ],
)
def test_a_doubtful_reply_is_an_unknown_outcome(server, rest, recorded, body, status):
    server.answer(body, status)
    with pytest.raises(OutcomeUnknown) as caught:
        rest.create_batch("currency")
    assert recorded.errors == [caught.value]


def test_a_warning_beside_a_result_is_no_failure(server, rest):
    server.answer({"error": ["WGeneral:Deprecated"], "result": {"batch": batch_row()}})
    reply = rest.create_batch("currency")
    assert (reply.value.batch_id, reply.trace_id) == ("B_1", "trace-1")


def test_only_earn_may_accept_a_request_with_http_202(server, rest):
    server.answer({"error": [], "result": True}, 202)
    assert rest.deallocate("S", Decimal(1)).endpoint == "Earn/Deallocate"
    server.answer({"error": [], "result": {"batch": batch_row()}}, 202)
    with pytest.raises(OutcomeUnknown, match="HTTP 202"):
        rest.create_batch("currency")


def test_a_throttle_names_its_end(server, rest):
    server.fail("EService: Throttled: 1796117400")
    with pytest.raises(errors.RateLimited) as caught:
        rest.balances()
    assert caught.value.retry_at == datetime(2026, 12, 1, 9, 30, tzinfo=UTC)


def test_a_read_gets_one_more_turn_after_a_stale_nonce(server, rest, recorded):
    server.fail("EAPI:Invalid nonce")
    server.result({})
    assert rest.balances().value == []
    assert server.sent["nonce"] == recorded.nonce
    server.fail("EAPI:Invalid nonce")
    server.fail("EAPI:Invalid nonce")
    with pytest.raises(errors.InvalidNonce):
        rest.balances()
    assert len(recorded.taken) == len(server.requests) == 4


def test_a_refused_connection_is_not_executed(closed_address, recorded):
    with pytest.raises(NotExecuted):
        KrakenClient(f"http://{closed_address}", KEY, recorded).settle_leg("B_1", "USD")


def test_a_connection_dropped_after_sending_is_unknown(server, rest):
    server.script.append(lambda handler: None)
    with pytest.raises(OutcomeUnknown):
        rest.settle_leg("B_1", "USD")
    assert len(server.requests) == 1


@pytest.mark.parametrize(
    "opening",
    [b"HTTP/1.1 200 OK\r\nX-Slow: ", b"HTTP/1.1 200 OK\r\nContent-Length: 9999\r\n\r\n"],
)
def test_a_dripping_reply_is_cut_off_at_the_deadline(server, recorded, opening):
    cut = server.drip(opening)
    with pytest.raises(OutcomeUnknown, match="no answer in 1 s"):
        KrakenClient(server.url, KEY, recorded, timeout_seconds=1).settle_leg("B_1", "USD")
    assert cut.wait(10)


def test_a_call_given_up_before_connecting_is_never_sent_late(server, recorded, monkeypatch):
    given_up, connect = threading.Event(), socket.create_connection
    monkeypatch.setattr(
        socket,
        "create_connection",
        lambda *a, **k: given_up.wait(10) and connect(*a, **k),
    )
    with pytest.raises(NotExecuted):
        KrakenClient(server.url, KEY, recorded, timeout_seconds=0.2).settle_leg("B_1", "USD")
    workers = [
        thread for thread in threading.enumerate() if thread.name.startswith("kraken-Settle")
    ]
    given_up.set()
    for worker in workers:
        worker.join(10)
    assert workers
    assert server.requests == []


def test_a_redirect_is_not_followed(server, rest):
    server.answer(b"", 307, {"Location": f"{server.url}/elsewhere"})
    with pytest.raises(OutcomeUnknown, match="HTTP 307"):
        rest.settle_leg("B_1", "USD")
    assert len(server.requests) == 1


def test_loopback_bypasses_a_proxy(server, rest, closed_address, monkeypatch):
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("http_proxy", f"http://{closed_address}")
    server.result({})
    assert rest.balances().value == []


@pytest.mark.parametrize("key", [ApiKey("public", "not base64!"), ApiKey("two\nlines", KEY.secret)])
def test_a_mangled_key_is_rejected_unsent_and_unquoted(server, recorded, key):
    with pytest.raises(errors.KeyRejected) as caught:
        KrakenClient(server.url, key, recorded).balances()
    assert key.key not in str(caught.value) and key.secret not in str(caught.value)
    assert server.requests == []


def test_an_export_error_is_not_taken_for_the_file(server, rest):
    server.fail("EGeneral:Invalid arguments")
    file = io.BytesIO()
    with pytest.raises(errors.Refused):
        rest.retrieve_export("X", file)
    assert file.getvalue() == b""


def test_an_export_cut_short_fails(server, rest):
    server.answer(b"PK\x03\x04part", headers={"Content-Length": 999})
    with pytest.raises(OutcomeUnknown):
        rest.retrieve_export("X", io.BytesIO())


def test_money_cannot_be_sent_outside(server, rest):
    assert "Withdraw" not in ENDPOINTS
    with pytest.raises(ValueError, match="not a Kraken call"):
        rest.call("Withdraw", {"asset": "BTC"})
    assert server.requests == []
