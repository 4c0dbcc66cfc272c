import json
from datetime import UTC, datetime
from decimal import Decimal
from urllib.parse import parse_qsl

import jsonschema
import pytest
from msgspec.structs import replace

from kraken_gateway import errors
from kraken_gateway.futures.batch import Cancel, Edit, Send, check_instructions
from kraken_gateway.futures.client import budget_of
from kraken_gateway.signing import sign_futures
from tests.gateway.support import KEY

BEFORE = datetime(2026, 12, 1, 9, 30, tzinfo=UTC)
ONE = Decimal(1)
SEND = Send(tag="1", symbol="PF_XBTUSD", side="buy", order_type="lmt", size=ONE, limit_price=ONE)


def test_a_published_batch_reply_is_matched_by_tag_and_id(server, futures, shared):
    server.answer((shared / "real/replies/batchorder.json").read_bytes())
    batch = [
        Cancel(client_id="my_client_id"),
        replace(SEND, tag="2"),
        SEND,
        Cancel(order_id="e35d61dd-8a30-4d5f-a574-b5593ef0c050"),
        replace(SEND, tag="left out"),
    ]
    assert [
        (row.outcome, row.status) for row in futures.batch_order(batch, process_before=BEFORE).value
    ] == [
        ("refused", "notFound"),
        ("done", "placed"),
        ("refused", "insufficientAvailableFunds"),
        ("refused", "notFound"),
        ("unknown", ""),
    ]


def test_a_batch_is_signed_as_sent_costed_by_length_and_fits_the_schema(
    server,
    futures,
    recorded,
    shared,
):
    server.answer({"result": "success", "batchStatus": []})
    stop = replace(SEND, order_type="stp", stop_price=ONE, trigger_signal="mark", client_id="a 1")
    edit = Edit(
        order_id="O1",
        size=ONE,
        size_mode="ABSOLUTE",
        trailing_deviation=ONE,
        trailing_unit="PERCENT",
    )
    futures.batch_order([stop, edit, Cancel(client_id="b")], process_before=BEFORE)
    request = server.requests[0]
    assert request.headers["Authent"] == sign_futures(
        KEY,
        request.path,
        recorded.nonce,
        request.body.decode(),
    )
    assert recorded.taken[0].cost == 12
    form = dict(parse_qsl(request.body.decode()))
    assert form["processBefore"] == "2026-12-01T09:30:00.000Z"
    operation = json.loads((shared / "kraken/openapi/futures.json").read_text())["paths"][
        "/batchorder"
    ]["post"]
    schema = operation["requestBody"]["content"]["application/x-www-form-urlencoded"]["schema"][
        "properties"
    ]["json"]
    jsonschema.Draft202012Validator(schema).validate(json.loads(form["json"]))


@pytest.mark.parametrize(
    ("batch", "problem"),
    [
        ([], "1 to 491"),
        ([replace(SEND, tag=str(n)) for n in range(492)], "1 to 491"),
        ([SEND, SEND], "tag 1 is used twice"),
        ([Edit(order_id="O1", size=ONE), Cancel(order_id="O1")], "order_id O1 is used twice"),
        ([replace(SEND, size=Decimal(0))], "size must be"),
        ([replace(SEND, side="long")], "side"),
        ([replace(SEND, order_type="stp")], "needs stop_price"),
        ([replace(SEND, order_type="trailing_stop", limit_price=None)], "needs trailing_deviation"),
        (
            [Edit(order_id="O1", trailing_deviation=Decimal(51), trailing_unit="PERCENT")],
            "0.1 to 50",
        ),
        ([Edit(order_id="O1")], "changes nothing"),
        ([Cancel()], "either order_id or client_id"),
    ],
)
def test_a_bad_batch_is_found_locally(batch, problem):
    [found] = check_instructions(batch)
    assert problem in found


@pytest.mark.parametrize(
    ("error", "kind"),
    [
        ("authenticationError", errors.KeyRejected),
        ("apiLimitExceeded", errors.RateLimited),
        ("nonceDuplicate", errors.InvalidNonce),
        ("insufficientFunds", errors.Refused),
        ("Server Error", errors.OutcomeUnknown),
        ("Unavailable", errors.OutcomeUnknown),
        ("neverSeen", errors.OutcomeUnknown),
    ],
)
def test_errors_are_classed_and_a_write_is_sent_once(server, futures, error, kind):
    server.answer({"result": "error", "error": error})
    with pytest.raises(errors.KrakenError) as caught:
        futures.transfer_to_spot("USD", ONE)
    assert type(caught.value) is kind
    assert len(server.requests) == 1


def test_a_transfer_without_a_verdict_is_unknown(server, futures):
    server.answer({})
    with pytest.raises(errors.OutcomeUnknown):
        futures.transfer_to_spot("USD", ONE)


def test_history_has_its_own_budget_and_may_page_by_header(server, futures, recorded):
    server.answer({"elements": []}, headers={"Next-Continuation-Token": "more"})
    assert futures.order_history(since=BEFORE).value.next == "more"
    assert budget_of(recorded.taken[0]) == "history"


def test_a_floating_point_tail_is_cut_and_not_refused(server, futures):
    server.answer(
        b'{"result": "success",'
        b' "tickers": [{"symbol": "PF_X", "markPrice": 1.2345678901234567e-5}]}',
    )
    assert futures.tickers().value[0].mark == Decimal("0.000012345678901234")
