"""One controller uses write-offs and matches by hand to make a difference in money go away."""

from datetime import timedelta

from django.core.files.uploadedfile import SimpleUploadedFile

from tests.api.support import Caller
from tests.imports.support import as_csv
from tests.reconcile.desk import D
from tests.reconcile.test_forgeries import FIRM, buy, ok, story
from tests.reconcile.test_lone_operator import TRUE, assert_still_open, her  # noqa: F401

# ruff: noqa: F811


def send_books(caller, *rows):
    return ok(
        caller.upload(FIRM + "imports/", {"file": SimpleUploadedFile("books.csv", as_csv(rows))}),
    )


def route_of_break(her):
    [one] = her.rows(FIRM + "breaks/", status="open")
    return f"{FIRM}breaks/{one['id']}/"


def route_of_row(her, ref):
    [one] = her.rows(FIRM + "book-rows/", ref=ref)
    return f"{FIRM}book-rows/{one['id']}/"


def test_a_wrong_fee_that_is_booked_again_beside_a_blank_one_is_a_break_again(her):
    buy(her.world, fee="10", order_id="ORDER")
    half = {"order_id": "ORDER", "quantity": "0.25", "price": "64000", "amount": "16000"}
    her.book(her.line("A", **half, fee="9005"), her.line("B", **half, fee="5"))
    assert her.world.breaks() == [("book_mismatch", "USD", D(-9000))]

    her.book(her.line("A", **half, fee="5"))
    her.book(her.line("B", **half, fee=""), her.line("A", **half, fee="9005"))

    assert [D(one["fee"]) for one in her.rows(FIRM + "book-rows/", ref="A")] == [9005]
    assert_still_open(her, 8000)


def test_whoever_blanked_one_of_two_wrong_figures_cannot_approve_the_write_off(her):
    boss, colleague = Caller("boss", "approver"), Caller("colleague", "operator")
    trade = {"trade_id": buy(her.world, fee="10"), **TRUE}
    send_books(colleague, her.line("A", **trade | {"amount": "32001"}, fee="9010"))
    her.check()
    assert her.world.breaks() == [("book_mismatch", "USD", D(-9001))]

    send_books(boss, her.line("A", **trade | {"amount": "32001"}, fee=""))
    her.check()
    # corrects the dollar, and asks for no write-off
    send_books(colleague, her.line("A", **trade, fee=""))
    her.check()
    assert her.world.breaks() == [("book_mismatch", "USD", D(-9001))]
    reply = boss.post(route_of_break(her) + "approve-write-off/", {})

    assert reply.status_code == 403, story(her.world)


def test_a_written_off_mismatch_reopens_when_its_fee_changes_asset(her):
    trade = {"trade_id": buy(her.world), **TRUE, "amount": "32001", "fee": "50"}
    her.book(her.line("A", **trade, fee_asset="DOGE"))
    route = route_of_break(her)
    ok(her.post(route + "request-write-off/", {"text": "A dollar and 50 DOGE."}))
    ok(Caller("boss", "approver").post(route + "approve-write-off/", {}))

    her.book(her.line("A", **trade, fee_asset="BTC"))
    her.past_grace()

    assert [one["fee_asset"] for one in her.rows(FIRM + "book-rows/", ref="A")] == ["BTC"]
    assert her.world.breaks(), story(her.world)


def test_a_false_row_is_not_explained_by_a_match_by_hand_with_an_equal_trade_weeks_before(her):
    # before the first books, so no row claims it
    old = buy(her.world, at=her.start - timedelta(days=40))
    her.book(her.line("P", trade_id="NEVER", **TRUE))
    her.past_grace()
    assert her.world.breaks() == [("missing_at_kraken", "USD", D(-32000))]

    her.post(route_of_row(her, "P") + "match/", {"trade_id": old, "reason": "Same size"})
    her.past_grace()

    assert her.world.breaks(), story(her.world)


def test_unmatching_a_row_does_not_keep_a_colleagues_fee_from_the_checks(her):
    trade = {"trade_id": buy(her.world, fee="10"), **TRUE}
    her.check()
    send_books(Caller("colleague", "operator"), her.line("A", **trade, fee="9010"))

    # before the next run
    ok(her.post(route_of_row(her, "A") + "unmatch/", {"reason": "Looking into it"}))
    her.book(her.line("A", **trade, fee=""))
    [decision] = her.rows(FIRM + "manual-matches/")
    ok(her.post(f"{FIRM}manual-matches/{decision['id']}/undo/", {"reason": "It was right"}))

    assert_still_open(her, 9000)
