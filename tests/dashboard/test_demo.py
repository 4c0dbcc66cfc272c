import csv
import subprocess

import pytest
from playwright.sync_api import expect

from tests.dashboard.demo import STOP_WITHIN_SECONDS, chromium, running_demo, signed_in
from tests.dashboard.tutorial import PATIENCE, correct_the_reversed_side, settle_main_desk

pytestmark = pytest.mark.slow
PLANTED = [
    "book_duplicate",
    "book_mismatch",
    "ledger_unexplained",
    "leg_mismatch",
    *["missing_in_books"] * 2,
]


def processes():
    """The parent of each living process."""
    listing = subprocess.run(
        ["ps", "-A", "-o", "pid=,ppid=,stat="],
        capture_output=True,
        text=True,
        check=True,
    )
    rows = map(str.split, listing.stdout.splitlines())
    return {int(pid): int(parent) for pid, parent, state in rows if not state.startswith("Z")}


def family_of(pid):
    parents, family = processes(), [pid]
    for member in family:
        family += [child for child, parent in parents.items() if parent == member]
    return set(family)


def breaks_of(page, address, slug, status):
    response = page.request.get(f"{address}/a/{slug}/breaks/export.csv?status={status}")
    assert response.ok
    return sorted(row["kind"] for row in csv.DictReader(response.text().splitlines(keepends=True)))


def test_a_newcomer_follows_the_tutorial_in_the_demo_and_stops_it(tmp_path):
    errors = []
    with running_demo(tmp_path / "home") as demo, chromium() as browser:
        operator, approver = (
            signed_in(browser, demo.address, name, demo.passwords[name], errors)
            for name in ("operator", "approver")
        )
        operator.set_default_timeout(PATIENCE)
        needs = approver.locator("#needs li").filter(has_text="Treasury")
        expect(needs.filter(has_text="Approve")).to_contain_text("USD")
        expect(needs.filter(has_text="lacks funds")).to_contain_text("6.50 ETH short")
        expect(approver.locator("#needs li").filter(has_text="Main desk")).to_have_count(0)
        assert breaks_of(approver, demo.address, "treasury", "open") == PLANTED

        settle_main_desk(operator, approver, demo.address)

        for status in ("open", "resolved", "written_off"):
            assert breaks_of(approver, demo.address, "main", status) == []
        assert breaks_of(approver, demo.address, "treasury", "open") == PLANTED

        correct_the_reversed_side(operator, demo.address)

        assert breaks_of(approver, demo.address, "treasury", "resolved") == ["book_mismatch"]
        assert errors == []
        browser.close()
        family = family_of(demo.process.pid)
        demo.process.terminate()
        assert demo.process.wait(STOP_WITHIN_SECONDS) == 0
        assert len(family) > 5
        assert family.isdisjoint(processes())
