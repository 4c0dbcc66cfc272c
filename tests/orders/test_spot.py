"""Placing, finding, following and cancelling Spot orders. The sandbox's own record is the judge."""

from decimal import Decimal

import pytest

from accounts.errors import BadInput, Conflict
from kraken_gateway.orders.socket import OrderSocket
from kraken_gateway.rest import RestClient
from settlement.instructions.decisions import decide_unknown, reject
from settlement.instructions.halts import halt
from settlement.instructions.models import Instruction
from settlement.orders.fills import fills_of
from tests.orders.desk import PAST_DEADLINE, limit, market, outcomes, state

CLOSE = {"order_type": "limit", "limit_price": "68000"}
CALLS = {"rest": ("AddOrder", "AddOrderBatch"), "websocket": ("add_order", "batch_add")}


@pytest.fixture(params=CALLS)
def calls(request, desk):
    """Each channel in turn. Gives the names of its calls for one order and for several."""
    desk.policy(order_channel=request.param)
    return CALLS[request.param]


def test_an_approved_order_is_followed_to_its_ledger_entries_and_leaves_no_break(
    desk,
    world,
    calls,
):
    world.sync()
    [instruction] = desk.ask(market(), limit())
    assert desk.after(0, instruction).state == "awaiting_approval"
    assert (len(world.calls(calls[1])), desk.firm.orders) == (1, [])

    assert state(desk.send(instruction)) == ("succeeded", "")
    world.run("orders.spot")
    assert desk.orders("status", "filled") == [("closed", Decimal("0.1")), ("open", 0)]
    assert desk.orders("order_id", "client_id") == [
        (order.id, order.cl_ord_id) for order in desk.firm.orders
    ]

    desk.firm.fill_order(desk.firm.orders[1].id, "0.04")
    world.wait(600)
    fills = [
        fill
        for found in fills_of(desk.account, desk.account.orders.order_by("id")).values()
        for fill in found
    ]
    assert [fill.quantity for fill in fills] == [Decimal("0.1"), Decimal("0.04")]
    assert [(entry.asset, entry.amount) for entry in fills[1].ledger_entries] == [
        ("BTC", Decimal("0.04")),
        ("USD", -2400),
    ]
    assert world.breaks() == []


def test_sixteen_orders_go_as_a_batch_and_a_lone_order(desk, world, calls):
    parts = desk.ask(*[limit(quantity="0.01")] * 16)

    assert [desk.send(part).state for part in parts] == ["succeeded"] * 2
    assert [len(world.calls(name)) for name in calls] == [2, 2]  # each validated, then placed
    assert len(desk.firm.orders) == 16


def test_a_refused_order_leaves_the_rest_live(desk, calls):
    desk.firm.refuse_order(after=1)

    instruction = desk.place(limit(), limit(), limit())

    assert (*state(instruction), outcomes(instruction)) == (
        "succeeded",
        "partly_done",
        ["done", "refused", "done"],
    )
    assert "number 2: EOrder:Insufficient funds" in instruction.detail
    assert desk.orders("placement", "live") == [
        ("placed", True),
        ("refused", False),
        ("placed", True),
    ]


def test_a_lone_order_that_is_refused_fails(desk):
    desk.firm.refuse_order()

    assert state(desk.place(limit())) == ("failed", "refused")
    assert desk.orders("placement") == ["not_placed"]


@pytest.mark.parametrize(
    "orders",
    [[market()], [market(close=CLOSE), limit(), limit(close=CLOSE)]],
    ids=len,
)
def test_after_a_lost_reply_the_orders_are_found_and_not_placed_again(desk, world, calls, orders):
    [instruction] = desk.ask(*orders)
    desk.firm.lose_reply(calls[len(orders) > 1])

    assert state(desk.after(5, desk.send(instruction))) == ("unknown", "no_answer")
    assert world.calls("OpenOrders") == []
    assert state(desk.after(PAST_DEADLINE, instruction)) == ("succeeded", "read_back")

    assert [call.endpoint for call in desk.firm.calls][-2:] == ["OpenOrders", "ClosedOrders"]
    placed = [order.id for order in desk.firm.orders if not order.parent_id]
    assert [row["order_id"] for row in instruction.result["results"]] == placed
    assert len(placed) == len(orders)


def test_a_dropped_request_fails_only_after_a_second_look_and_is_never_sent_again(
    desk,
    world,
    calls,
):
    [instruction] = desk.ask(market(), limit())
    desk.firm.drop_request(calls[1])

    assert desk.after(PAST_DEADLINE, desk.send(instruction)).state == "unknown"
    with pytest.raises(Conflict) as refusal:
        desk.ask(market())
    assert refusal.value.details["blockers"] == ["orders_unknown"]

    assert state(desk.after(61, instruction)) == ("failed", "no_trace")
    assert (len(world.calls("ClosedOrders")), desk.firm.orders) == (2, [])
    assert desk.orders("placement") == ["not_placed"] * 2


def test_a_lost_reply_to_a_partly_refused_batch_is_told_order_by_order(desk):
    [instruction] = desk.ask(market(), limit())
    desk.firm.refuse_order()
    desk.firm.lose_reply("AddOrderBatch")

    desk.looked_twice(desk.send(instruction))

    assert (*state(instruction), outcomes(instruction)) == (
        "succeeded",
        "partly_done",
        ["not_done", "done"],
    )
    assert desk.orders("placement") == ["not_placed", "placed"]


def test_one_unclear_row_makes_the_instruction_unknown(desk, calls):
    desk.firm.refuse_order("EService:Unavailable", after=1)

    instruction = desk.place(limit(), limit())

    assert (instruction.state, outcomes(instruction)) == ("unknown", ["done", "unknown"])
    assert outcomes(desk.looked_twice(instruction)) == ["done", "not_done"]
    assert len(desk.firm.orders) == 1


def test_a_stalled_workers_order_is_committed_first_and_cannot_land_late(
    desk,
    world,
    calls,
    monkeypatch,
):
    [instruction] = desk.ask(market())
    seen = []

    def stalling(method):
        def stalled(*args, **kwargs):
            if (now := Instruction.objects.get().state) == "sending":
                seen.append(now)
                world.clock.shift(PAST_DEADLINE)
            return method(*args, **kwargs)

        return stalled

    monkeypatch.setattr(RestClient, "_request", stalling(RestClient._request))
    monkeypatch.setattr(OrderSocket, "add_orders", stalling(OrderSocket.add_orders))

    assert desk.looked_twice(desk.send(instruction)).state == "failed"
    assert (seen, desk.firm.orders) == (["sending"], [])


def test_what_cannot_be_looked_up_is_left_to_a_person(desk, world):
    [instruction] = desk.ask(market())
    desk.firm.lose_reply("AddOrder")
    desk.firm.fail_call("ClosedOrders", "EGeneral:Permission denied", times=2)

    assert state(desk.looked_twice(desk.send(instruction))) == ("unknown", "needs_person")
    world.clock.shift(3600)
    decide_unknown(
        actor=world.approver,
        instruction=instruction,
        happened=True,
        reason="Seen on Kraken's site.",
    )
    assert desk.orders("placement") == ["untraced"]

    world.run("orders.spot")
    assert desk.orders("placement", "order_id") == [
        ("placed", order.id) for order in desk.firm.orders
    ]


def test_a_conditional_close_is_followed_and_can_be_cancelled(desk, world):
    desk.place(market(close=CLOSE))
    world.run("orders.spot", "orders.spot")
    parent, close = desk.firm.orders

    assert desk.orders("order_id", "parent__order_id", "live") == [
        (parent.id, None, False),
        (close.id, parent.id, True),
    ]
    assert desk.after(0, desk.ask_cancel(close.id)).state == "succeeded"
    assert desk.firm.orders[1].status == "canceled"


def test_a_rejected_request_places_nothing(desk, world):
    [instruction] = desk.ask(market())
    reject(actor=world.approver, instruction=instruction)

    assert (desk.after(0, instruction).state, desk.firm.orders) == ("rejected", [])
    assert desk.orders("placement") == ["not_placed"]


def test_cancelling_needs_no_approval_even_with_orders_off(desk, world):
    desk.place(limit(), limit(), limit())
    desk.policy(orders=None)
    first, *others = desk.orders("order_id")

    assert [desk.after(0, desk.ask_cancel(*ids)).state for ids in ([first], others)] == [
        "succeeded",
    ] * 2
    world.run("orders.spot")
    assert desk.orders("status") == [order.status for order in desk.firm.orders] == ["canceled"] * 3
    with pytest.raises(Conflict, match="No longer open"):
        desk.ask_cancel(first)
    with pytest.raises(BadInput, match="no Spot order 7"):
        # Kraken would read this as a userref, and cancel another program's orders
        desk.ask_cancel("7")


def test_a_halt_stops_cancels_too_and_orders_are_still_followed(desk, world):
    desk.place(limit())
    [order_id] = desk.orders("order_id")
    halt(actor=world.operator, account=desk.account, reason="A key may have leaked.")

    with pytest.raises(Conflict, match=r"halted.*cancel them on Kraken's own site") as refusal:
        desk.ask_cancel(order_id)

    assert refusal.value.details["blockers"] == ["account_halted"]
    desk.firm.fill_order(order_id, "0.1")
    world.run("orders.spot")
    assert desk.orders("status") == ["closed"]


@pytest.mark.parametrize(
    ("fault", "ending", "status"),
    [("lose_reply", "succeeded", "canceled"), ("drop_request", "failed", "open")],
)
def test_a_cancel_with_no_reply_is_read_back(desk, world, fault, ending, status):
    desk.place(limit(), limit())
    getattr(desk.firm, fault)("CancelOrderBatch")

    instruction = desk.after(0, desk.ask_cancel(*desk.orders("order_id")))

    assert instruction.state == "unknown"
    assert desk.looked_twice(instruction).state == ending
    assert (desk.orders("status"), len(world.calls("CancelOrderBatch"))) == ([status] * 2, 1)


def test_a_cancel_says_which_order_had_already_filled(desk):
    desk.place(limit(), limit())
    ids = desk.orders("order_id")
    desk.firm.fill_order(ids[0], "0.1")

    instruction = desk.after(3, desk.after(0, desk.ask_cancel(*ids)))

    assert (*state(instruction), outcomes(instruction)) == (
        "succeeded",
        "partly_done",
        ["refused", "done"],
    )
