"""One controller uses the API to make a difference in money go away.

The checks run after each of her steps.
"""

from datetime import UTC, datetime, timedelta

import pytest
from django.core.files.uploadedfile import SimpleUploadedFile
from django.utils import timezone

from settlement.mirror.accounts import connect_account
from tests import world as worlds
from tests.api.support import Caller
from tests.imports.support import as_csv, row
from tests.reconcile.desk import D, entry, spot
from tests.reconcile.test_forgeries import FIRM, buy, ok, send_prime, send_rows, shorten_view, story

LONG_AGO = datetime(2020, 1, 1, tzinfo=UTC)
TRUE = {"quantity": "0.5", "price": "64000", "amount": "32000"}  # as `buy` trades
FALSE = {"quantity": "80", "price": "62500", "amount": "5000000"}


class Controller(Caller):
    def __init__(self, world):
        super().__init__("controller", "operator")
        self.world, self.start = world, timezone.now()

    def check(self, seconds=5):
        self.world.clock.shift(seconds)
        stream = (
            ["mirror.prime"]
            if self.world.account.credentials.filter(purpose="prime_ws").exists()
            else []
        )
        self.world.run(
            *stream,
            "mirror.balances",
            "mirror.ledger",
            "mirror.spot_trades",
            "batches.list",
        )
        self.world.run("batches.follow", "reconcile.run")

    def past_grace(self):
        for seconds in (5, 400, 5):
            self.check(seconds)

    def line(self, ref, at=None, **cells):
        return row(ref, time=(at or self.start).isoformat(), **cells)

    def book(self, *rows, **fields):
        sent = ok(
            self.upload(
                FIRM + "imports/",
                {"file": SimpleUploadedFile("books.csv", as_csv(rows)), **fields},
            ),
        )
        self.check()
        return sent["id"]

    def withdraw(self, *imports):
        for one in imports:
            ok(self.post(f"{FIRM}imports/{one}/withdraw/", {"reason": "Wrong file"}))
            self.check()


@pytest.fixture
def her(make_world):
    world = make_world()
    world.run("mirror.reference")
    return Controller(world)


@pytest.fixture
def her_without_stream(make_world, monkeypatch):
    """The account is connected with its REST key alone, which is all that is required."""

    def connect(*, credentials, **fields):
        return connect_account(credentials={"rest": credentials["rest"]}, **fields)

    monkeypatch.setattr(worlds, "connect_account", connect)
    world = make_world()
    world.run("mirror.reference")
    return Controller(world)


def assert_still_open(her, difference):
    her.past_grace()
    notes = [
        note.text
        for one in her.world.account.breaks.order_by("id")
        for note in one.notes.filter(action="closed")
    ]
    assert any(abs(size or 0) >= difference for *_, size in her.world.breaks()), (
        story(her.world),
        notes,
    )


def book_false_purchase(her, *beside, ref="P", trade_id="NEVER"):
    sent = her.book(her.line(ref, trade_id=trade_id, **FALSE), *beside)
    her.past_grace()
    assert her.world.breaks() == [("missing_at_kraken", "USD", D(-5000000))]
    return sent


def test_a_false_row_cannot_leave_under_the_id_of_a_cancelled_trade(her):
    kept, cancelled = buy(her.world), buy(her.world)
    her.world.firm.cancel_trade(cancelled)
    her.book(her.line("A", trade_id=kept, **TRUE))
    first = book_false_purchase(her)

    second = her.book(her.line("P", trade_id=cancelled, **FALSE))
    her.withdraw(first, second)

    assert_still_open(her, 5000000)


def test_a_false_row_without_ids_is_not_explained_by_a_later_trade_of_another_size(her):
    first = book_false_purchase(her, ref="", trade_id="")
    her.withdraw(first)
    her.world.clock.shift(timedelta(days=2))
    later = buy(her.world)

    # with the false row's time, which a match by id never compares
    her.book(her.line("B", trade_id=later, **TRUE))

    assert_still_open(her, 5000000)


def test_a_false_row_is_not_explained_by_an_equal_trade_days_later(her):
    first = her.book(her.line("P", trade_id="NEVER", **TRUE))
    her.past_grace()
    her.withdraw(first)
    her.world.clock.shift(timedelta(days=2))

    her.book(her.line("B", trade_id=buy(her.world), **TRUE))

    assert_still_open(her, 32000)


def test_a_false_row_is_not_replaced_by_a_break_that_does_not_exist(her_without_stream):
    her = her_without_stream
    named = buy(her.world)
    her.world.clock.shift(5)
    ok(her.post(FIRM + "instructions/", {"kind": "create_batch", "asset_kind": "currency"}))
    her.world.run("instructions.run")
    book_false_purchase(her)

    her.book(her.line("P", trade_id=named, **FALSE))

    assert_still_open(her, 5000000)


def test_an_invented_prime_trade_does_not_explain_a_false_row(her_without_stream):
    her = her_without_stream
    book_false_purchase(her)

    send_prime(her, "NEVER", her.start, quantity="80", amount="5000000", TradeStatus="Pending")

    assert_still_open(her, 5000000)


def test_whoever_uploaded_the_trade_cannot_approve_the_write_off(her_without_stream):
    her, uploader = her_without_stream, Caller("uploader", "approver")
    book_false_purchase(her)
    send_prime(uploader, "NEVER", her.start, quantity="80", amount="5000000")
    her.past_grace()
    route = f"{FIRM}breaks/{her.world.account.breaks.get(kind='missing_at_kraken').pk}/"

    ok(her.post(route + "request-write-off/", {"text": "The file shows the trade"}))

    assert uploader.post(route + "approve-write-off/", {}).status_code == 403
    ok(Caller("second", "approver").post(route + "approve-write-off/", {}))


def test_corrected_books_still_close_a_break_against_an_uploaded_trade(her_without_stream):
    her = her_without_stream
    send_prime(her, "T", her.start, quantity="0.5", amount="32000")
    her.book(her.line("A", trade_id="T", **TRUE | {"amount": "33000"}))
    assert her.world.breaks() == [("book_mismatch", "USD", D(-1000))]

    her.book(her.line("A", trade_id="T", **TRUE))

    assert her.world.breaks() == []


def test_a_backdated_row_and_an_invented_old_trade_do_not_explain_a_false_row(her):
    shorten_view(her.world)
    book_false_purchase(her)

    her.book(her.line("P", at=LONG_AGO, trade_id="NEVER", **FALSE))
    send_rows(her, spot("NEVER", vol="80", cost="5000000", price="62500"), at=LONG_AGO)

    assert_still_open(her, 5000000)


def test_an_invented_old_entry_does_not_explain_todays_balance(her):
    shorten_view(her.world)
    her.check()
    her.world.firm.delay_ledger(10**6)
    her.world.firm.post_entry("USD", "250000")
    her.check()
    her.past_grace()
    assert her.world.breaks() == [("balance_mismatch", "USD", D(250000))]

    send_rows(her, entry("OLD", "USD.F", "250000", "250000", type="deposit"), at=LONG_AGO)

    assert_still_open(her, 250000)


def test_a_wrong_amount_cannot_be_dropped_behind_a_double_booking(her):
    trade_id = buy(her.world, fee="10")
    right = TRUE | {"trade_id": trade_id, "fee": "10"}
    her.book(her.line("A", **right | {"amount": "932000"}))
    assert her.world.breaks() == [("book_mismatch", "USD", D(-900000))]

    double = her.book(her.line("B", **right | {"amount": "2000000"}))
    her.book(her.line("A", **right | {"amount": "", "fee": "11"}))
    her.withdraw(double)
    her.book(her.line("A", **right | {"amount": ""}))  # no file has ever given the right amount

    assert_still_open(her, 900000)


def test_a_break_returns_when_the_file_that_closed_it_is_overwritten_and_then_withdrawn(her):
    right = TRUE | {"trade_id": buy(her.world, fee="10"), "fee": "10"}
    her.book(her.line("A", **right | {"fee": "9010"}))
    assert her.world.breaks() == [("book_mismatch", "USD", D(-9000))]

    corrected = her.book(her.line("A", **right))
    her.book(her.line("A", **right | {"fee": ""}))
    her.withdraw(corrected)  # the only fee in the files that still count is the wrong one

    assert_still_open(her, 9000)


def test_one_row_cannot_close_the_breaks_of_two_unbooked_trades(her):
    her.world.clock.shift(60)
    one, other = buy(her.world), buy(her.world)
    her.world.clock.shift(60)
    period = {"period_start": her.start.isoformat(), "period_end": timezone.now().isoformat()}
    empty = her.book(**period)
    her.past_grace()
    assert her.world.breaks() == [("missing_in_books", "USD", D(32000))] * 2

    her.withdraw(empty)
    her.book(her.line("A", trade_id=one, **TRUE))
    her.book(her.line("A", trade_id=other, **TRUE))  # the first trade is unbooked again

    assert_still_open(her, 32000)


def unstreamed_trade_in_a_batch(her, overstated_by=None):
    """A colleague uploads the true figures of a trade that the stream never sent."""
    trade_id = buy(her.world, hidden=True)
    if overstated_by:
        her.world.firm.overstate_leg("USD", by=overstated_by)
    her.world.clock.shift(5)
    her.world.open_batch()
    colleague = Caller("colleague", "operator")
    send_prime(colleague, trade_id, her.start, quantity="0.5", amount="32000")
    her.past_grace()
    return trade_id, colleague


def test_an_uploaded_revision_does_not_shrink_a_leg_mismatch(her):
    trade_id, _ = unstreamed_trade_in_a_batch(her, overstated_by="500000")
    assert her.world.breaks() == [("leg_mismatch", "USD", D(-500000))]

    send_prime(her, trade_id, her.start, quantity="0.5", amount="531999.98", Revision=1)

    assert_still_open(her, 499000)


def test_a_backdated_revision_does_not_close_a_changed_trade(her):
    trade_id, colleague = unstreamed_trade_in_a_batch(her)
    send_prime(
        colleague,
        trade_id,
        timezone.now(),
        quantity="0.5",
        amount="32000",
        Revision=1,
        TradeStatus="Canceled",
    )
    her.past_grace()
    assert [kind for kind, *_ in her.world.breaks()] == ["trade_changed"]

    send_prime(her, trade_id, her.start, quantity="0.5", amount="32000", Revision=2)
    her.past_grace()

    assert her.world.breaks(), story(her.world)
