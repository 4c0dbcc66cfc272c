"""The API's order routes, and `primerecon kraken call`."""

import argparse
import json
from decimal import Decimal

import pytest

from kraken_gateway.endpoints import ENDPOINTS
from primerecon.commands import kraken as command
from primerecon.runtime.failure import Failure
from tests.api.support import Caller, refusal
from tests.orders.desk import limit, market, send

FIRM = "accounts/firm/"


def test_orders_are_asked_for_approved_listed_and_cancelled(desk, world):
    operator, approver = Caller("operator"), Caller("approver")
    desk.firm.fund_futures("USD", "100000")
    body = {"pair": "XBTUSD", "orders": [market(quantity=0.1), limit()]}
    reply, again = (operator.post(f"{FIRM}orders/", body, key="once") for _ in range(2))
    assert (reply.status_code, reply.json()) == (201, again.json())
    hedge = operator.post(
        f"{FIRM}futures/batches/",
        {"instructions": [send(limit_price="65000")]},
        key="hedge",
    )
    for instruction in [*reply.json()["instructions"], hedge.json()]:
        assert (
            approver.post(f"{FIRM}instructions/{instruction['id']}/approve/").json()["state"]
            == "queued"
        )
    world.sync()
    world.wait(1)

    [resting] = operator.rows(f"{FIRM}orders/", live="true")
    [future, _, taken] = operator.rows(f"{FIRM}orders/")
    assert [entry["asset"] for entry in taken["fills"][0]["ledger_entries"]] == ["BTC", "USD"]
    assert [fill["fill_id"] for fill in operator.rows(f"{FIRM}futures/fills/")] == [
        future["fills"][0]["fill_id"],
    ]
    assert [(row["symbol"], row["size"]) for row in operator.rows(f"{FIRM}futures/positions/")] == [
        ("PF_XBTUSD", "0.1"),
    ]
    assert [row["refusal"] for row in operator.rows(f"{FIRM}orders/feeds/")] == ["", ""]
    assert (
        operator.post(f"{FIRM}orders/cancel/", {"order_ids": [resting["order_id"]]}).json()["state"]
        == "queued"
    )


def test_bad_orders_get_a_clear_answer(desk):
    operator = Caller("operator")
    for fields in (
        {"quantity": "1e999999"},
        {"quantity": [1]},
        {"close": "x"},
        {"leverage": 10**40},
        {"side": {}},
    ):
        reply = operator.post(f"{FIRM}orders/", {"pair": "XBTUSD", "orders": [limit(**fields)]})
        assert refusal(reply) == (400, "invalid_orders"), fields
    for step in ({}, {"action": []}, send(size="sNaN"), send(size="-1"), {"action": "edit"}):
        assert refusal(operator.post(f"{FIRM}futures/batches/", {"instructions": [step]})) == (
            400,
            "invalid_orders",
        )
    assert (
        refusal(
            operator.post(f"{FIRM}orders/", {"pair": "XBTUSD", "orders": [limit(quantity="9")]}),
        )[0]
        == 409
    )


def call(*words):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    return command.print_result(parser.parse_args(["call", *words]))


def test_a_read_prints_krakens_result_exactly(world, capsys):
    world.firm.deposit("SOL", "12345678901234567.0123456789")

    assert call("firm", "Ledgers", "asset=SOL", "without_count=true") == 0

    [entry] = json.loads(capsys.readouterr().out, parse_float=Decimal)["ledger"].values()
    assert (entry["amount"], entry["time"]) == (
        "12345678901234567.0123456789",
        world.firm.ledger[-1].time,
    )
    with pytest.raises(Failure, match="Unknown asset pair"):
        call("firm", "Ticker", "pair=NONE")


def test_anything_but_a_read_is_refused_before_kraken_hears_of_it(world, capsys):
    heard = world.firm.calls
    writes = [
        ((name, "validate=true"), "writes to Kraken")
        for name, each in ENDPOINTS.items()
        if each.writes
    ]
    for words, cause in [
        *writes,
        (["AddExport"], "writes to Kraken"),
        (["GetWebSocketsToken"], "secret token"),
        (["NftBalances"], "closed its NFT marketplace"),
        (["Withdraw"], "no call Withdraw"),
        (["Balance", "nonce=1"], "nonce"),
        (["Ledgers", "asset=A", "asset=B"], "each key once"),
    ]:
        assert call("firm", *words) == 2
        assert cause in capsys.readouterr().err

    assert (call("other", "Balance"), world.firm.calls) == (2, heard)
