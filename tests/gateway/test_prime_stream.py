import json

import pytest

from kraken_gateway.errors import KeyRejected, NotExecuted, OutcomeUnknown
from kraken_gateway.prime_stream import PrimeStream
from tests.gateway.support import KEY, prime_row, socket_server


def trades(*ids, **fields):
    return json.dumps(
        {"type": "Trade", "reqid": 1, "data": [prime_row(TradeID=name) for name in ids], **fields},
    )


def test_history_ends_on_its_last_page_despite_live_updates():
    asked = []

    def converse(connection):
        connection.send('{"type": "hello"}')
        connection.recv()
        connection.send(trades("old", initial=True, next="p2"))
        asked.append(json.loads(connection.recv()))
        for message in (trades("live"), trades(page=True), trades("later", initial=True)):
            connection.send(message)
        connection.recv()

    with socket_server(converse) as url, PrimeStream(url, KEY) as stream:
        stream.subscribe_trades(None)
        messages = [stream.receive(10) for _ in range(4)]
        assert stream.receive(0.01) is None
    assert [
        ([row.trade_id for row in message.rows], message.ends_history) for message in messages
    ] == [
        (["old"], False),
        (["live"], False),
        ([], True),
        (["later"], False),
    ]
    assert asked == [{"reqid": 1, "type": "page", "streams": [{"name": "Trade", "after": "p2"}]}]


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        ('{"type": "error", "error": {"code": 2, "msg": "no"}}', "no .code 2"),
        ("{", "not JSON"),
        (trades(""), "TradeID"),
    ],
)
def test_an_error_or_unreadable_message_is_raised_with_its_bytes(frame, cause):
    with (
        socket_server(lambda connection: connection.send(frame)) as url,
        PrimeStream(url, KEY) as stream,
        pytest.raises(OutcomeUnknown, match=cause) as caught,
    ):
        stream.receive(10)
    assert caught.value.body == frame.encode()


@pytest.mark.parametrize(
    ("status", "kind"),
    [(401, KeyRejected), (403, KeyRejected), (503, NotExecuted), (302, NotExecuted)],
)
def test_a_refused_upgrade_is_classed_and_no_redirect_followed(status, kind):
    paths = []

    def refuse(connection, request):
        paths.append(request.path)
        response = connection.respond(status, "")
        response.headers["Location"] = "/elsewhere"
        return response

    with (
        socket_server(None, process_request=refuse) as url,
        pytest.raises(kind),
        PrimeStream(url, KEY),
    ):
        pass
    assert paths == ["/ws/v1"]


def test_a_refused_connection_is_not_executed(closed_address):
    with pytest.raises(NotExecuted), PrimeStream(f"ws://{closed_address}/ws/v1", KEY):
        pass
