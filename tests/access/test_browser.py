from accounts.access import SERVICE
from accounts.people import add_user
from tests.access.support import app_code
from tests.dashboard.conftest import browser

__all__ = ["browser"]


def test_single_sign_on_and_the_qr_code_work_under_the_content_security_policy(
    browser,
    live_server,
    provider,
    settings,
):
    settings.REQUIRE_TOTP = True
    add_user(actor=SERVICE, name="approver", role="approver", email="approver@firm.example")
    page, errors = browser.new_page(), []
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))

    page.goto(live_server.url)
    page.get_by_role("link", name="Continue with single sign-on").click()
    page.wait_for_url("**/profile/two-factor/")
    assert page.get_by_alt_text("QR code").evaluate("image => image.naturalWidth") > 0
    page.get_by_label("Code", exact=True).fill(app_code(page.locator("#secret").inner_text()))
    page.get_by_role("button", name="Turn on").click()
    recovery_code = page.locator("li code").first.inner_text()
    page.get_by_role("link", name="I have kept them").click()
    page.get_by_label("Name", exact=True).fill("back office")
    page.get_by_role("button", name="Make token").click()
    page.get_by_label("Code", exact=True).fill(recovery_code)
    page.get_by_role("button", name="Confirm").click()

    assert page.locator("p code").inner_text().startswith("prt_")
    assert page.get_by_role("heading", level=1).inner_text() == "back office"
    assert errors == []
