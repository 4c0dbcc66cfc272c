import re
from uuid import uuid4

import msgspec
import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from accounts.errors import Conflict
from kraken_gateway.futures.batch import Edit, Send
from kraken_gateway.orders.order import Close, Order
from settlement.dashboard.pages.orders.forms import FuturesRow, Rows, SpotRow
from settlement.instructions.models import Instruction
from tests.dashboard.support import hidden, text, url
from tests.orders.desk import Desk, limit, market, send
from tests.world import person


@pytest.fixture
def desk(make_world):
    desk = Desk(make_world())
    desk.firm.fund_futures("USD", "100000")
    return desk


@pytest.fixture
def operator(desk, visit):
    return visit(desk.world.operator)


def form(*rows, **more):
    fields = {
        f"{key}-{name}": value for key, row in enumerate(rows, 1) for name, value in row.items()
    }
    return (
        {"once": str(uuid4()), "pair": "BTC/USD", "row": list(range(1, len(rows) + 1))}
        | fields
        | more
    )


def read_fills(desk):
    desk.world.clock.shift(5)
    desk.world.run("mirror.ledger", "mirror.spot_trades", "orders.spot", "orders.futures")


def rows_shown(response):
    return response.content.decode().split('role="group"')[1:]


def test_the_forms_offer_every_field_that_the_service_does_not_set():
    def names(struct):
        return {field.name for field in msgspec.structs.fields(struct)}

    closing = {f"close_{name}" for name in names(Close)}
    assert set(SpotRow.base_fields) == names(Order) - {"close", "client_id", "userref"} | closing
    assert set(FuturesRow.base_fields) == (names(Send) | names(Edit)) - {"client_id", "tag"} | {
        "action",
    }


def test_krakens_own_refusal_lands_beside_its_row(rf):
    rows = Rows(SpotRow, rf.post("/", form(limit(), limit())).POST)
    with rows.showing_refusals():
        raise Conflict("kraken_refused", "Kraken refused the check: order 2: EOrder:Invalid price")
    assert [list(row.non_field_errors()) for row in rows.forms] == [[], ["EOrder:Invalid price."]]
    assert rows.problems == ["Kraken refused the check."]


def test_a_form_sent_twice_requests_once(desk, operator):
    fields = form(
        limit(),
        {},
        market(side="sell"),
        once=hidden(operator.get(url("new_orders")), "once"),
    )
    first = operator.post(url("new_orders"), fields)
    second = operator.post(url("new_orders"), fields)

    assert first.url == second.url == url("instruction", Instruction.objects.get().pk)
    assert "nothing was requested again" in text(operator.get(second.url))
    assert desk.orders("side") == ["buy", "sell"]
    assert operator.post(url("new_orders"), form(limit(), once="")).status_code == 400
    assert Instruction.objects.count() == 1


def test_errors_stand_beside_their_row_and_the_form_can_be_sent_again(desk, operator):
    fields = form(limit(), {}, limit(limit_price="", trigger_price="59000.5"))
    response = operator.post(url("new_orders"), fields)
    first, second = rows_shown(response)
    assert (response.status_code, "notice bad" in first) == (400, False)
    assert "A limit order needs limit price." in second
    assert 'class="folded" open' in second
    assert hidden(response, "3-trigger_price") == ["59000.5"]

    assert (
        "no commas" in rows_shown(operator.post(url("new_orders"), form(limit(quantity="1,5"))))[0]
    )
    too_large = operator.post(url("new_orders"), form(limit(quantity="9"), once=fields["once"]))
    assert (too_large.status_code, hidden(too_large, "1-quantity")) == (400, ["9"])
    assert operator.post(url("new_orders"), form(limit(), once=fields["once"])).status_code == 302


def test_adding_and_removing_rows_keeps_what_was_typed_and_requests_nothing(desk, operator):
    added = operator.post(
        url("new_orders"),
        form(limit(quantity="0.1"), limit(quantity="half"), add="1"),
    )
    assert (hidden(added, "row"), hidden(added, "2-quantity")) == (["1", "2", "3"], ["half"])
    assert hidden(added, "pair") == ["BTC/USD"]
    assert "errorlist" not in added.content.decode()
    assert hidden(operator.post(url("new_orders"), form(limit(), limit(), remove="1")), "row") == [
        "2",
    ]
    assert not Instruction.objects.exists()


def test_the_approver_sees_every_term_and_afterwards_each_result(desk, operator, visit):
    closing = limit(
        close_order_type="take-profit",
        close_trigger_price="2",
        close_trigger_price_type="pct",
    )
    timed = limit(time_in_force="gtd", expires_at="2026-12-02T10:30", post_only="on")
    operator.post(url("new_orders"), form(closing, timed, market(quantity="500", in_quote="on")))
    page = text(visit(desk.world.approver).get("/approvals/"))
    assert "Buy 0.10 BTC on BTC/USD · Limit Limit price: 60,000.00 USD" in page
    assert (
        "Each fill is closed by: Take profit · Closing trigger price: an offset of +2.00 %" in page
    )
    assert (
        "Expires: 2 Dec 2026, 10:30:00 UTC · Post only: Yes · Time in force: Good till it expires"
        in page
    )
    assert "Buy 500.00 USD worth on BTC/USD · Market" in page

    desk.firm.refuse_order(after=1)
    instruction = desk.send(Instruction.objects.get())
    page = text(operator.get(url("instruction", instruction.pk)))
    assert re.search(
        r"\+2.00 % \S+ Placed Buy .* EOrder:Insufficient funds Refused Buy 500.00 .* Placed",
        page,
    )
    for address in (url("orders"), url("instructions"), url("instruction", instruction.pk)):
        assert "Partly done" in text(operator.get(address)), address


def test_an_order_leads_to_its_fills_ledger_entries_and_close(desk, operator):
    desk.place(market(close={"order_type": "limit", "limit_price": "66000"}))
    read_fills(desk)
    response = operator.get(url("orders"), {"order": desk.orders("order_id")[0]})

    entries = desk.account.ledger_entries.filter(
        refid=desk.account.trades.get(source="spot").trade_id,
    )
    assert [url("entry", entry.pk) in response.content.decode() for entry in entries] == [
        True,
        True,
    ]
    assert "Sell 0.10 BTC on BTC/USD · Limit Conditional close Limit price: 66,000.00 USD" in text(
        response,
    )


def test_orders_are_cancelled_singly_and_ticked_even_while_orders_are_off(desk, operator, visit):
    desk.place(limit(), limit(), limit())
    desk.policy(orders=None)
    first, *rest = desk.orders("order_id")
    assert operator.get("/search/", {"q": first.lower()}).url == f"{url('orders')}?order={first}"
    assert "Cancel" not in text(visit(person("viewer")).get(url("open_orders")))
    assert (
        visit(person("viewer")).post(url("cancel_orders"), {"order_id": first}).status_code == 403
    )

    for ids in ([first], rest):
        fields = {"order_id": ids, "once": hidden(operator.get(url("open_orders")), "once")[0]}
        assert (
            operator.post(url("cancel_orders"), fields).url
            == operator.post(url("cancel_orders"), fields).url
        )
    desk.world.run("instructions.run", "orders.spot")

    assert Instruction.objects.filter(kind="cancel_orders").count() == 2
    assert desk.orders("status") == ["canceled"] * 3
    assert f"Cancel order {first} Done" in text(operator.get(url("orders")))
    assert "Orders are off An admin can turn them on" in text(operator.get(url("open_orders")))


def test_a_futures_batch_sends_and_edits(desk, operator, visit):
    new = {"action": ""}
    fields = form(send(**new), send(**new, side="sell", order_type="mkt", limit_price=""))
    assert (
        operator.post(url("new_futures"), fields).url
        == operator.post(url("new_futures"), fields).url
    )
    desk.send(Instruction.objects.get())
    desk.world.run("orders.futures")
    page = text(operator.get(url("futures")))
    assert "PF_XBTUSD Short -0.10" in page
    assert "PF_XBTUSD Sell 0.10" in page

    edit = {"action": "edit", "order_id": desk.orders("order_id")[0], "size": "0.3"}
    wrong = rows_shown(
        operator.post(url("new_futures"), form(edit | {"action": "cancel"}, {"size": "1"})),
    )
    assert "Leave this empty to cancel an order." in wrong[0]
    assert "This field is required." in wrong[1]
    operator.post(url("new_futures"), form(edit))
    page = text(visit(desk.world.approver).get("/approvals/"))
    assert f"Edit order {edit['order_id']} Size: 0.30 · The new size is: What stays open" in page
    desk.send(Instruction.objects.latest("id"))
    assert "Buy 0.30 on PF_XBTUSD" in text(operator.get(url("open_orders")))


def test_query_counts_do_not_grow_with_rows(desk, operator):
    def counts():
        desk.place(limit(), market())
        desk.send(desk.ask_futures(send(), send(order_type="mkt", limit_price=None)))
        desk.ask(limit())
        desk.ask_futures(send())
        read_fills(desk)
        found = []
        for address in ("/approvals/", *map(url, ("orders", "open_orders", "futures"))):
            operator.get(address)
            with CaptureQueriesContext(connection) as queries:
                assert operator.get(address).status_code == 200
            found.append(len(queries))
        return found

    assert counts() == counts()
