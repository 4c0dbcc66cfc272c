"""Starts the demo and writes the pictures in docs/images."""

import argparse
import re
import tempfile
from pathlib import Path
from urllib.parse import urlsplit

from tests.dashboard.demo import ROOT, chromium, running_demo, signed_in
from tests.dashboard.tutorial import PATIENCE, correct_the_reversed_side, settle_main_desk

IMAGES = ROOT / "docs" / "images"
LOOKS = {"desktop": (1360, "light"), "phone": (390, "dark")}
_LINKS = "links => links.map(link => link.href)"


def write_picture(page, name):
    page.screenshot(path=IMAGES / f"{name}.png")


def write_pictures(page):
    write_picture(page, "today")
    page.get_by_role("heading", level=2).get_by_role("link", name="Batch").first.click()
    page.wait_for_url("**/batches/*/")
    write_picture(page, "batch")


def write_every_page(page, address, folder):
    """One of each kind of page that links lead to, from Treasury, which has the most to show."""
    folder.mkdir(parents=True, exist_ok=True)
    page.goto(f"{address}/a/treasury/funding/")
    page.get_by_role("button", name="Plan a cover").first.click()
    page.wait_for_url("**/plans/*/")
    # an instruction and a break, since one hit would redirect
    found = [page.url, f"{address}/search/?q=1"]
    names = set()
    for link in found:
        if (name := _name(link)) in names:
            continue
        names.add(name)
        for look, (width, scheme) in LOOKS.items():
            page.set_viewport_size({"width": width, "height": 900})
            page.emulate_media(color_scheme=scheme)
            page.goto(link)
            page.screenshot(path=folder / f"{look}-{name}.png", full_page=True)
        linked = page.locator("a[href^='/']").evaluate_all(_LINKS)
        found += [
            one
            for one in linked
            if "/a/main/" not in one and not re.search(r"\.|/login/", urlsplit(one).path)
        ]


def _name(link):
    path = urlsplit(link).path.removeprefix("/a/treasury")
    scope = "" if "/a/" in link else "all-"
    return scope + (re.sub(r"\d+", "n", path).strip("/").replace("/", "-") or "today")


def main():
    parser = argparse.ArgumentParser(
        prog="python -m tests.dashboard.screenshots",
        description=__doc__,
    )
    parser.add_argument(
        "--all",
        type=Path,
        metavar="FOLDER",
        help="also write every page there, wide and narrow",
    )
    folder, errors = parser.parse_args().all, []
    with (
        tempfile.TemporaryDirectory() as home,
        running_demo(Path(home)) as demo,
        chromium() as browser,
    ):

        def open_as(name):
            return signed_in(browser, demo.address, name, demo.passwords[name], errors)

        write_pictures(open_as("approver"))
        if folder:
            write_every_page(open_as("admin"), demo.address, folder)
        operator = open_as("operator")
        operator.set_default_timeout(PATIENCE)
        settle_main_desk(operator, open_as("approver"), demo.address, write_picture)
        correct_the_reversed_side(operator, demo.address, write_picture)
    if errors:
        raise SystemExit("\n".join(["The pages raised errors:", *errors]))


if __name__ == "__main__":
    main()
