"""A controller tries to end a difference in money alone, through the API and the dashboard."""

from datetime import timedelta

import pytest
from django.contrib.auth import get_user_model
from django.core.files.uploadedfile import SimpleUploadedFile
from django.test import Client

from tests.api.support import Caller
from tests.imports.support import as_csv
from tests.reconcile.desk import D
from tests.reconcile.test_forgeries import FIRM, buy, ok, shorten_view, story
from tests.reconcile.test_lone_controller import route_of_break, route_of_row, send_books
from tests.reconcile.test_lone_operator import (  # noqa: F401
    FALSE,
    LONG_AGO,
    TRUE,
    assert_still_open,
    her,
)

# ruff: noqa: F811


def signed_in(name):
    client = Client()
    client.force_login(get_user_model().objects.get(username=name))
    return client


@pytest.mark.parametrize("view", ["short", "whole"])
def test_a_false_row_cannot_leave_a_mismatch_for_a_time_that_no_source_covers(her, view):
    if view == "short":
        shorten_view(her.world)
    real = buy(her.world)
    her.book(her.line("P", trade_id=real, **FALSE))
    assert her.world.breaks() == [("book_mismatch", "USD", D(-4968000))]

    her.book(
        her.line("A", trade_id=real, **TRUE),
        her.line("P", at=LONG_AGO, trade_id="NEVER", **FALSE),
    )

    assert_still_open(her, 4900000)


def test_a_false_row_in_its_grace_cannot_leave_by_way_of_a_duplicate(her):
    real, colleague = buy(her.world), Caller("colleague", "operator")
    her.book(her.line("A", trade_id=real, **TRUE))
    sent = send_books(colleague, her.line("P", trade_id="NEVER", **FALSE))["id"]
    her.check()
    assert story(her.world) == [("missing_at_kraken", "waiting", "", D(-5000000))]

    moved = her.book(her.line("P", trade_id=real, **FALSE))
    her.withdraw(sent, moved)

    assert_still_open(her, 5000000)


def test_an_unbooked_trade_is_not_explained_by_a_match_by_hand_with_a_row_weeks_older(her):
    then = her.start - timedelta(days=40)
    old = buy(her.world, at=then)
    new = buy(her.world)
    her.check()
    her.book(
        her.line("A", at=then, trade_id=old, **TRUE),
        period_start=(her.start - timedelta(days=1)).date().isoformat(),
        period_end=(her.start + timedelta(days=1)).date().isoformat(),
    )
    her.past_grace()
    assert her.world.breaks() == [("missing_in_books", "USD", D(32000))]

    ok(her.post(route_of_row(her, "A") + "match/", {"trade_id": new, "reason": "Same size"}))

    assert_still_open(her, 32000)


def test_a_slip_in_another_figure_does_not_erase_a_fee_whose_correction_is_withdrawn(her):
    trade = {"trade_id": buy(her.world, fee="10"), **TRUE}
    her.book(her.line("A", **trade, fee="9010"))
    correction = her.book(her.line("A", **trade, fee="10"))
    her.book(her.line("A", **trade | {"amount": "32001"}, fee=""))

    her.withdraw(correction)
    her.book(her.line("A", **trade, fee=""))

    her.past_grace()
    [held] = her.rows(FIRM + "breaks/", status="open")
    assert "fee, which they last gave as 9010 against Kraken's 10" in held["not_compared"]


@pytest.mark.parametrize("confirmer", ["boss", "colleague"])
def test_whoever_hid_the_fee_in_a_colleagues_preview_cannot_approve_the_write_off(her, confirmer):
    boss, colleague = Caller("boss", "approver"), Caller("colleague", "operator")
    wrong = her.line("A", trade_id=buy(her.world, fee="10"), **TRUE, fee="9010")
    her.book(wrong)
    file = SimpleUploadedFile("again.csv", as_csv([wrong]) + b"\n")
    held = ok(colleague.upload(FIRM + "imports/", {"file": file, "preview": "true"}))["id"]

    ok(boss.post(f"{FIRM}imports/{held}/preview/", {"options": {"columns": {"fee": "ignore"}}}))
    reply = signed_in(confirmer).post(f"/a/firm/imports/{held}/confirm/")
    assert reply.status_code == 302
    her.check()
    assert ok(her.get(route_of_break(her)))["not_compared"]
    reply = boss.post(route_of_break(her) + "approve-write-off/", {})

    assert reply.status_code == 403, story(her.world)


def test_the_dashboards_buttons_do_not_end_a_break_on_one_word(her):
    Caller("boss", "admin")
    boss = signed_in("boss")
    sent = her.book(her.line("A", trade_id=buy(her.world, fee="10"), **TRUE, fee="9010"))

    def press(verb, **fields):
        one = her.world.account.breaks.get()
        data = {"id": one.pk, "digest": one.digest, "text": "Fine", **fields}
        assert boss.get(f"/a/firm/breaks/{verb}/", data).status_code == 200
        return boss.post(f"/a/firm/breaks/{verb}/", data).status_code

    assert press("resolve", reason="record_only") == 409
    assert press("resolve", reason="data_agrees") == 400
    assert press("request-write-off") == 302
    assert press("approve-write-off") == 403
    assert press("resolve", reason="timing") == 302
    [row] = her.rows(FIRM + "book-rows/")
    page = f"/a/firm/books/{row['id']}/"
    assert boss.post(page, {"unmatch": "1", "reason": "No"}).status_code == 302
    her.check()
    assert boss.post(f"/a/firm/imports/{sent}/withdraw/", {"reason": "No"}).status_code == 302
    assert_still_open(her, 9000)
