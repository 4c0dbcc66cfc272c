import pytest
from axe_playwright_python.sync_playwright import Axe
from django.contrib.sessions.models import Session
from playwright.sync_api import expect

from accounts.models import SecondFactor
from accounts.people import set_password
from settlement.instructions.decisions import cancel
from tests.dashboard.demo import signed_in
from tests.dashboard.tour import every_page, furnish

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
        return signed_in(browser, live_server.url, actor.name, PASSWORD, errors, width)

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
        approver.get_by_role("article").filter(has_text=amount).get_by_role(
            "button",
            name="Approve",
        ).click()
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


def faults_of(page):
    width = page.viewport_size["width"]
    if page.evaluate("document.documentElement.scrollWidth") > width:
        yield "wider than its window"
    if width < 800 and page.evaluate(
        "[...document.querySelectorAll('.nav')].some(n => n.scrollHeight > n.clientHeight)",
    ):
        yield "the sidebar scrolls vertically"
    for found in Axe().run(page).response["violations"]:
        if found["impact"] in ("serious", "critical"):
            yield f"{found['id']} at {found['nodes'][0]['target']}"


def test_every_page_is_accessible_and_fits_its_window(world, sign_in, live_server, errors):
    furnish(world)
    page, faults = sign_in(world.admin), []

    def look(name):
        faults.extend((name, error) for error in errors)
        # the next page loads wide, with its filters open
        for width, scheme in (390, "dark"), (1360, "light"):
            page.set_viewport_size({"width": width, "height": 900})
            page.emulate_media(color_scheme=scheme)
            faults.extend((name, scheme, fault) for fault in faults_of(page))
        errors.clear()  # the policy may refuse what the scanner itself tries

    for name, address in every_page(world).items():
        assert page.goto(live_server.url + address).ok, name
        look(name)
    SecondFactor.objects.update_or_create(user=world.admin.user, defaults={"confirmed": True})
    page.context.clear_cookies()
    page.goto(live_server.url)
    look("login")
    page.get_by_label("Username").fill(world.admin.name)
    page.get_by_label("Password").fill(PASSWORD)
    page.get_by_role("button", name="Sign in").click()
    page.wait_for_url("**/login/code/")
    look("login_code")
    assert faults == []
