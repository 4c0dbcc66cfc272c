import pytest
from playwright.sync_api import expect

from tests.dashboard import test_browser
from tests.funding.desk import set_policy

pytestmark = pytest.mark.slow
errors, sign_in = test_browser.errors, test_browser.sign_in


def test_two_people_cover_a_shortfall_and_settle_the_leg(make_world, sign_in, errors):
    world = make_world(balances={"USD": "10000"})
    set_policy(world)
    world.firm.fund_futures("USD", "5000")
    world.firm.prime_trade("BTC-USD", "buy", "0.2", "62500")
    batch = world.open_batch()
    operator, approver = sign_in(world.operator), sign_in(world.approver, width=390)
    approver.get_by_role("link", name="Approvals").click()

    def open_batch():
        operator.get_by_role("link", name="Batches", exact=True).click()
        operator.get_by_role("link", name=batch.kraken_id).click()

    def approve(figures):
        approver.get_by_role("article").filter(has_text=figures).get_by_role(
            "button",
            name="Approve",
        ).click()
        expect(approver.get_by_text("Nothing to approve")).to_be_visible()
        world.sync()
        world.wait(60)

    open_batch()
    operator.get_by_role("link", name="Cover USD in Funding").click()
    expect(operator.get_by_text("2,500.00 USD short.")).to_be_visible()
    operator.get_by_role("button", name="Plan a cover for USD").click()
    operator.get_by_role("button", name="Request step 1").dblclick()
    expect(operator.get_by_text("Awaiting approval")).to_be_visible()
    approve("2,500.00 USD")
    expect(operator.get_by_text("Succeeded")).to_be_visible()

    open_batch()
    operator.get_by_role("link", name="Request 1 ready leg").click()
    operator.get_by_role("button", name="Request 1 payment").click()
    approve("12,500.00 USD")

    expect(operator.locator(f"#leg-{world.leg(batch, 'USD').pk}")).to_contain_text("Settled")
    assert [(payment.asset, payment.amount) for payment in world.firm.payments] == [("USD", 12500)]
    assert world.account.instructions.filter(kind="futures_transfer").count() == 1
    assert errors == []
