import re
from decimal import Decimal

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from settlement.dashboard.templatetags.dashboard import duration
from settlement.dashboard.templatetags.funding import held_bar, owed_bar
from settlement.funding.forecast import Line
from settlement.funding.subaccounts import register_subaccount
from settlement.instructions.models import Instruction
from tests.dashboard.support import hidden, text, url
from tests.funding.desk import add_subaccount, cut_off_at_noon, read, set_policy
from tests.world import person

MARKUP = '<img src=x onerror="alert(1)">'


@pytest.fixture
def world(make_world):
    """A firm that holds 10,000 USD and will owe 12,500.25."""
    world = make_world(balances={"USD": "10000"})
    set_policy(world)
    world.firm.prime_trade("BTC-USD", "buy", "1", "12500.25")
    read(world)
    return world


def plan(client):
    return client.post(url("make_cover_plan"), {"asset": "USD"}).url


def transfer(client, **fields):
    fields = {
        "asset": "USD",
        "amount": "1000.5",
        "once": hidden(client.get(url("new_transfer")), "once"),
    } | fields
    return client.post(url("new_transfer"), fields, follow=True), fields


def marks(bar):
    return re.findall(r'class="(\w+)" x="([\d.]+)%" width="([\d.]+)%"', bar)


def test_bars_share_a_scale_and_show_the_smallest_shortfall():
    line = Line("USD", Decimal(50), open_out=Decimal(150), projected_out=Decimal(50))
    assert marks(owed_bar(line)) == [("open", "0.00", "75.00"), ("projected", "75.00", "25.00")]
    assert marks(held_bar(line)) == [("held", "0.00", "25.00"), ("missing", "25.00", "75.00")]
    cent = Line("USD", Decimal("999999.99"), open_out=Decimal(1000000))
    assert marks(held_bar(cent))[1] == ("missing", "99.20", "0.80")
    assert marks(held_bar(Line("USD", Decimal(-5), open_out=Decimal(5)))) == [
        ("missing", "0.00", "100.00"),
    ]
    assert marks(held_bar(Line("USD", None))) == []
    assert duration(90061) == "1 d 1 h 1 min 1 s"


def test_the_forecast_shows_the_shortfall_and_what_bears_on_it(world, visit):
    cut_off_at_noon(world)
    now = timezone.now()
    world.account.movements.create(
        kind="deposit",
        refid="D",
        asset="USD",
        amount=1001,
        fee=1,
        status="pending",
        time=now,
        seen_at=now,
    )
    page = text(visit(person("viewer")).get(url("funding")))

    assert "USD Short Owed12,500.25 USD Held10,000.00 USD" in page
    assert "2,500.25 USD short. Due in 2 h 59 min, at 1 Dec 2026, 12:00:00 UTC." in page
    assert "1,500.25 USD short if what is on its way arrives first" in page
    assert "Deposits, less fees1,000.00 USD" in page
    assert "Plan a cover" not in page


def test_unknown_balances_are_not_called_covered(world, visit):
    world.account.feeds.filter(source="balances").update(refusal="EGeneral:Permission denied")
    page = text(visit(world.operator).get(url("funding")))
    assert "USD Not known" in page
    assert "Kraken refuses this feed" in page
    assert "Covered" not in page


def test_a_plan_says_what_it_passes_over_and_a_step_is_requested_once(world, visit):
    world.firm.fund_futures("USD", "2000")
    register_subaccount(actor=world.admin, account=world.account, name=MARKUP, kraken_id="AA00 FAR")
    client = visit(world.operator)
    address = plan(client)
    response = client.get(address)
    assert "Move 2,000.00 USD from the Futures flex wallet" in text(response)
    assert "500.25 USD stays uncovered" in text(response)
    assert "it is not connected here" in text(response)
    assert MARKUP not in response.content.decode()

    step = f"{address}steps/1/"
    assert visit(person("viewer")).post(step).status_code == 403
    assert "Awaiting approval" in text(client.post(step, follow=True))
    assert "This step has been requested" in text(client.post(step, follow=True))
    assert world.account.instructions.count() == 1


def test_an_old_plan_offers_no_step(world, visit):
    world.firm.fund_futures("USD", "9000")
    client = visit(world.operator)
    first, second = plan(client), plan(client)
    assert (
        "Request step" in text(client.get(first)),
        "Request step" in text(client.get(second)),
    ) == (False, True)
    world.clock.shift(601)
    assert "Request step" not in text(client.get(second))


def test_each_route_shows_its_approver_both_ends(world, visit):
    sub = add_subaccount(world, {"USD": "5000"})
    strategy = world.firm.fund_earn("USD", "5000", unbonding_seconds=5400)
    world.firm.fund_futures("USD", "5000")
    client = visit(world.operator)
    for route in (f"from-{sub.link.pk}", "flex", "spot"):
        transfer(client, route=route)
    transfer(client, route="earn", strategy=strategy)

    page = text(visit(world.approver).get("/approvals/"))
    for ends in (
        f"From Subaccount sub{sub.link.kraken_id} To firm, the master{sub.link.master_kraken_id}",
        "From Futures flex wallet To Spot wallet",
        "From Spot wallet To Futures wallet",
        f"From Earn strategy{strategy} To Spot wallet Unbonding 1 h 30 min Fee None",
    ):
        assert f"1,000.50 USD {ends}" in page


def test_a_refused_transfer_keeps_what_was_typed_and_a_sent_one_is_not_repeated(world, visit):
    client = visit(world.operator)
    refused, fields = transfer(client, route="spot", amount="99000")
    assert (refused.status_code, hidden(refused, "amount")) == (400, ["99000"])
    assert "no money moved. firm has 10,000.00 USD available" in text(refused)
    assert "Name a strategy" in text(transfer(client, route="earn")[0])

    transfer(client, **fields | {"amount": "10"})
    client.post(url("cancel", Instruction.objects.get().pk))
    assert "sent already" in text(transfer(client, **fields | {"amount": "10"})[0])
    assert Instruction.objects.count() == 1

    set_policy(world, transfers=None)
    assert "Transfers are off An admin can turn them on" in text(client.get(url("new_transfer")))


def test_only_an_admin_registers_and_removes_subaccounts(world, visit):
    admin, operator, fields = (
        visit(world.admin),
        visit(world.operator),
        {"name": "Far", "kraken_id": "AA00 FAR"},
    )
    assert operator.post(url("subaccounts"), fields).status_code == 403
    assert "Registered Far" in text(admin.post(url("subaccounts"), fields, follow=True))
    assert "registered already" in text(admin.post(url("subaccounts"), fields))

    removal = url("remove_subaccount", world.account.subaccounts.get().pk)
    assert operator.post(removal).status_code == 403
    assert "No subaccounts" in text(admin.post(removal, follow=True))


def test_a_batch_says_how_it_differs_from_its_forecast_and_links_its_shortfall(world, visit):
    world.firm.overstate_leg("USD", by="5")
    batch = world.open_batch()
    world.run("funding.forecast")
    response = visit(world.operator).get(url("batch", batch.pk))
    assert "USD -12,500.25 USD -12,505.25 USD -5.00 USD -5.00 USD: Not explained" in text(response)
    assert f'href="{url("funding")}#asset-USD"' in response.content.decode()


def test_query_counts_do_not_grow_with_rows(world, visit):
    client = visit(world.admin)
    world.firm.fund_futures("USD", "10")
    batch = world.open_batch()
    world.run("funding.forecast")

    def counts(name):
        register_subaccount(actor=world.admin, account=world.account, name=name, kraken_id=name)
        world.firm.fund_earn("USD", "10")
        batch.legs.create(
            asset=name,
            direction="outgoing",
            amount=1,
            can_settle=True,
            changed_at=timezone.now(),
        )
        found = []
        for address in (
            plan(client),
            url("batch", batch.pk),
            *map(url, ("funding", "subaccounts", "new_transfer")),
        ):
            client.get(address)
            with CaptureQueriesContext(connection) as queries:
                assert client.get(address).status_code == 200
            found.append(len(queries))
        return found

    assert counts("ETH") == counts("SOL")
