import csv
import io

from tests.dashboard.support import text, url
from tests.dashboard.tour import ENTRANCES, every_page, furnish, routes

DOWNLOADS = (".csv", ".xlsx", ".zip")


def test_the_tour_opens_every_page(world, visit):
    furnish(world)
    client, toured = visit(world.admin), every_page(world)
    # Only a route that names its methods can leave GET out.
    pages = {
        name
        for name, address in routes().items()
        if "GET" in client.options(address).get("Allow", "GET") and not address.endswith(DOWNLOADS)
    }

    assert pages - ENTRANCES == set(toured)
    for name, address in toured.items():
        assert client.get(address, follow=True).status_code == 200, name
    approvals_lead_to_every_decision_and_orders_are_told_in_words(world, visit)


def approvals_lead_to_every_decision_and_orders_are_told_in_words(world, visit):
    client, account = visit(world.approver), world.account

    approvals = client.get("/approvals/").content.decode()
    assert f'href="{url("break", account.breaks.get(kind="leg_mismatch").pk)}"' in approvals
    assert f'href="{url("controls")}"' in approvals
    for one in account.instructions.filter(kind__in=["spot_orders", "futures_batch"]):
        page = text(client.get(url("instruction", one.pk)))
        assert all(result["order_id"] in page for result in one.result["results"])
        assert '"order_id"' not in page


def test_instructions_are_exported_as_filtered(world, batch, visit):
    payment = world.approved(batch, "USD")
    file = (
        visit(world.operator)
        .get(url("export_instructions"), {"kind": "settle_leg"})
        .getvalue()
        .decode()
    )

    [row] = csv.DictReader(io.StringIO(file))
    assert (row["id"], row["requested_by"], row["approved_by"]) == (
        str(payment.pk),
        "operator",
        '["approver"]',
    )


def test_a_refusal_writes_its_amounts_as_the_page_does(make_world, visit):
    world = make_world(balances={"USD": "50000"})
    world.firm.prime_trade("BTC-USD", "buy", "0.5", "64000")
    payment = world.request(world.open_batch(), "USD")
    world.firm.withdraw("USD", "30000")
    world.catch_up(60)

    page = text(visit(world.approver).post(url("approve", payment.pk), follow=True))
    assert "12,000.00 USD short" in page
    assert "12000" not in page
