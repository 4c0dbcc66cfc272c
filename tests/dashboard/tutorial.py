"""The steps of docs/tutorial.md, taken in a browser."""

import csv
import io
import re

from playwright.sync_api import expect

PATIENCE = 120_000


def no_picture(page, name):
    pass


def settle_main_desk(operator, approver, address, picture=no_picture):
    operator.goto(f"{address}/a/main/batches/")
    operator.get_by_text("Create batch").click()
    operator.get_by_role("button", name="Currency batch").click()
    new_batch = operator.locator("#batches tbody tr").filter(has_not_text="Completed")
    new_batch.get_by_role("link").click()
    request_all = operator.get_by_role("link", name="Request 3 ready legs")
    request_all.wait_for()
    picture(operator, "tutorial-legs")
    request_all.click()
    operator.get_by_role("button", name="Request 3 payments").click()
    operator.wait_for_url(re.compile(r"/batches/\d+/$"))
    approver.goto(operator.url)
    approver.get_by_role("link", name=re.compile(r"Approve .*3")).click()
    approve_all = approver.get_by_role("button", name="Approve 3 payments")
    approve_all.wait_for()
    picture(approver, "tutorial-approval")
    approve_all.click()
    expect(operator.get_by_role("heading", level=1)).to_contain_text("Completed", timeout=PATIENCE)


def correct_the_reversed_side(operator, address, picture=no_picture):
    operator.goto(f"{address}/a/treasury/breaks/")
    operator.get_by_role("link", name="Books with the side reversed").click()
    operator.get_by_role("link", name="Books differ").click()
    operator.wait_for_url(re.compile(r"/breaks/\d+/$"))
    break_page = operator.url
    picture(operator, "tutorial-break")
    ref = re.search(r"BK-\d+", operator.inner_text("main"))[0]

    exported = operator.request.get(f"{address}/a/treasury/books/export.csv").text()
    operator.goto(f"{address}/a/treasury/imports/")
    upload = {"name": "correction.csv", "mimeType": "text/csv", "buffer": _corrected(exported, ref)}
    operator.locator("input[type=file]").set_input_files(upload)
    operator.get_by_role("button", name="Preview").click()
    operator.get_by_role("button", name=re.compile("^Import")).click()

    operator.goto(break_page)
    expect(operator.locator("main")).to_contain_text("Data agrees", timeout=PATIENCE)


def _corrected(exported, ref):
    """The header and the one row, with its side turned round."""
    [row] = [row for row in csv.DictReader(io.StringIO(exported)) if row["ref"] == ref]
    row["side"] = "buy" if row["side"] == "sell" else "sell"
    return f"{','.join(row)}\n{','.join(row.values())}\n".encode()
