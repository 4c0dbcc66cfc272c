import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from tests.dashboard.test_browser import errors, sign_in  # noqa: F401
from tests.imports.support import Desk, as_csv, row, trade
from tests.world import person

pytestmark = pytest.mark.slow


def test_two_people_import_books_resolve_a_break_and_write_one_off(sign_in, errors):  # noqa: F811
    desk = Desk()
    desk.trades(
        trade("T1"),
        trade("T2", time=600, quantity="2"),
        trade("T3", time=1200, quantity="3"),
    )
    books = as_csv([row("B1", trade_id="T1", amount="100.50")]).replace(b"quantity", b"Lots")
    operator, approver = sign_in(desk.operator), sign_in(person("approver"), width=390)

    def check(page):
        """The page has raised no error, fits its window and is accessible."""
        assert errors == []
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        found = Axe().run(page).response["violations"]
        assert [one["id"] for one in found if one["impact"] in ("serious", "critical")] == []
        errors.clear()  # the policy may refuse what the scanner itself tries

    operator.get_by_role("link", name="Imports").click()
    operator.get_by_label("File", exact=True).set_input_files(
        {"name": "a.csv", "mimeType": "text/csv", "buffer": books},
    )
    for label in ("First day", "Last day"):
        operator.get_by_label(label).fill("2026-03-02")
    operator.get_by_role("button", name="Preview").click()
    operator.get_by_label("Lots").select_option("quantity")
    operator.get_by_role("button", name="Preview again").click()
    expect(operator.get_by_text("This is a preview")).to_be_visible()
    check(operator)
    operator.get_by_role("button", name="Import 1 row").dblclick()
    expect(operator.get_by_text("Imported a.csv")).to_be_visible()
    desk.breaks()

    operator.get_by_role("navigation", name="Pages").get_by_role("link", name="Breaks").click()
    operator.wait_for_url("**/breaks/")
    check(operator)
    operator.keyboard.press("?")
    expect(operator.get_by_text("Next and previous row")).to_be_visible()
    for key in ("Escape", "j", "j", "k", "Enter"):
        operator.keyboard.press(key)
    operator.wait_for_url("**/list/?group=missing*")
    for key in "jxjx":
        operator.keyboard.press(key)
    desk.trades(trade("T4", time=1800, quantity="4"))
    desk.breaks()
    expect(operator.get_by_text("Trade T4")).to_be_visible()
    expect(operator.locator("tbody :checked")).to_have_count(2)
    expect(operator.locator("[data-stop]").last).to_be_focused()
    check(operator)
    operator.locator("#bulk").get_by_role("button", name="Resolve").click()
    operator.get_by_label("The missing record is on its way").check()
    operator.get_by_role("button", name="Resolve (2 breaks)").click()
    expect(operator.get_by_text("Resolved 2 breaks")).to_be_visible()

    operator.get_by_role("link", name="List", exact=True).click()
    operator.get_by_role("link", name="Books differ").click()
    expect(operator.locator("mark")).to_have_text(["0", "5"])
    operator.get_by_role("link", name="Request write-off").click()
    operator.get_by_label("Why the firm should accept").fill("A charge of our own")
    operator.get_by_role("button", name="Request write-off").click()
    approver.get_by_role("navigation", name="Pages").get_by_role("link", name="Breaks").click()
    approver.get_by_role("link", name="Write-offs to decide").click()
    approver.get_by_role("link", name="Books differ").click()
    approver.get_by_role("link", name="Approve write-off").click()
    expect(approver.get_by_role("button", name="Approve write-off")).to_be_visible()
    check(approver)
    approver.get_by_role("button", name="Approve write-off").click()

    expect(operator.get_by_role("heading", level=1)).to_contain_text("Written off")
    assert desk.breaks("written_off") == [("book_mismatch", "B1")]
    assert desk.breaks("resolved") == [("missing_in_books", "T2"), ("missing_in_books", "T3")]
    check(operator)
