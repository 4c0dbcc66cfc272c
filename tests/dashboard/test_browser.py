import pytest
from axe_playwright_python.sync_playwright import Axe
from django.contrib.sessions.models import Session
from playwright.sync_api import expect

from accounts.people import set_password
from settlement.instructions.decisions import cancel
from tests.dashboard.support import every_page

pytestmark = pytest.mark.slow
PASSWORD = "a long pass phrase"
expect.set_options(timeout=30_000)


@pytest.fixture
def errors():
    return []


@pytest.fixture
def sign_in(browser, live_server, errors):
    def open_as(actor, width=1360):
        set_password(actor=actor, user=actor.user, password=PASSWORD)
        page = browser.new_context(viewport={"width": width, "height": 900}).new_page()
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        page.on("pageerror", lambda error: errors.append(str(error)))
        page.goto(live_server.url)
        page.get_by_label("Username").fill(actor.name)
        page.get_by_label("Password").fill(PASSWORD)
        page.get_by_role("button", name="Sign in").click()
        return page

    return open_as


def test_two_people_settle_a_batch(world, sign_in, errors):
    world.sync()
    operator, approver = sign_in(world.operator), sign_in(world.approver, width=390)
    approver.get_by_role("link", name="Approvals").click()
    operator.get_by_role("link", name="Batches", exact=True).click()
    operator.get_by_text("Create batch").click()
    operator.get_by_role("button", name="Currency batch").click()
    expect(operator.get_by_text("The batch is requested")).to_be_visible()
    world.sync()
    world.wait(1)

    operator.get_by_role("link", name=world.account.batches.get().kraken_id).click()
    operator.get_by_role("link", name="Request 2 ready legs").click()
    operator.get_by_role("button", name="Request 2 payments").dblclick()
    expect(operator.get_by_text("Requested 2 payments")).to_be_visible()
    expect(operator.get_by_text("moved no money")).to_have_count(0)
    for amount in ("1.50 ETH", "32,012.80 USD"):
        approver.get_by_role("article").filter(has_text=amount).get_by_role("button", name="Approve").click()
        expect(approver.get_by_role("article").filter(has_text=amount)).to_have_count(0)
    world.sync()
    world.wait(600)

    expect(operator.get_by_role("heading", level=1)).to_contain_text("Completed")
    assert sorted(payment.asset for payment in world.firm.payments) == ["ETH", "USD"]
    assert world.breaks() == []
    assert errors == []


def test_a_refresh_disturbs_nothing_and_says_when_it_fails(world, batch, sign_in):
    first = world.request(batch, "USD")
    page = sign_in(world.approver)
    page.get_by_role("link", name="Approvals").click()
    page.get_by_text("Reject…").click()
    reason = page.locator(f"#reason-{first.pk}")
    reason.fill("Half a thought")
    reason.evaluate("field => field.setSelectionRange(0, 4)")

    world.request(batch, "ETH")
    expect(page.get_by_role("article")).to_have_count(2)
    cancel(actor=world.operator, instruction=first)
    expect(page.get_by_role("article").first.get_by_role("button", name="Approve")).to_be_disabled()

    expect(page.get_by_role("article").first).to_contain_text("32,012.80 USD")
    expect(reason).to_be_focused()
    expect(reason).to_have_value("Half a thought")
    assert reason.evaluate("field => [field.selectionStart, field.selectionEnd]") == [0, 4]

    page.context.set_offline(True)
    expect(page.get_by_text("The server cannot be reached")).to_be_visible()
    page.context.set_offline(False)
    expect(page.get_by_text("The server cannot be reached")).to_be_hidden()
    Session.objects.all().delete()
    expect(page.get_by_text("Your session has ended")).to_be_visible()


@pytest.mark.parametrize(("width", "scheme"), [(1360, "light"), (390, "dark")])
def test_every_page_is_accessible_and_fits_its_window(world, sign_in, live_server, errors, width, scheme):
    world.firm.overstate_leg("USD", by="5")
    world.request(world.open_batch(), "USD", override_reason="Agreed with Kraken")
    page = sign_in(world.approver, width)
    page.emulate_media(color_scheme=scheme)

    for name, address in every_page(world).items():
        page.goto(live_server.url + address)
        assert errors == [], name
        assert page.evaluate("document.documentElement.scrollWidth") <= width, name
        found = Axe().run(page).response["violations"]
        assert [one["id"] for one in found if one["impact"] in ("serious", "critical")] == [], name
        errors.clear()  # the policy may refuse what the scanner itself tries
