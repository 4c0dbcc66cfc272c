"""A controller ends a break through the API while her books still differ from Kraken, or corrects
them in vain.
"""

import pytest
from django.utils import timezone

from tests.api.support import Caller
from tests.reconcile.desk import D, spot
from tests.reconcile.test_forgeries import FIRM, buy, ok, send_prime, send_rows, shorten_view, story
from tests.reconcile.test_lone_operator import (  # noqa: F401
    FALSE,
    LONG_AGO,
    TRUE,
    assert_still_open,
    book_false_purchase,
    her,
    her_without_stream,
)

# ruff: noqa: F811


def spot_buy(her):
    trade_id = her.world.firm.spot_trade("BTC-USD", "buy", "0.5", "64000")
    her.check()
    return trade_id


def trade_that_only_a_batch_names(her):
    trade_id = buy(her.world)
    her.world.clock.shift(5)
    ok(her.post(FIRM + "instructions/", {"kind": "create_batch", "asset_kind": "currency"}))
    her.world.run("instructions.run")
    return trade_id


def hiding_place(her, how):
    """A trade id under which the false purchase raises no break."""
    if how == "batched":
        return trade_that_only_a_batch_names(her)
    send_prime(her, "INVENTED", her.start, quantity="80", amount="5000000", TradeStatus="Pending")
    return "INVENTED"


def write_off(her):
    [one] = her.world.account.breaks.filter(status="open")
    ok(her.post(f"{FIRM}breaks/{one.pk}/request-write-off/", {"text": "Too small to chase"}))
    ok(Caller("approver").post(f"{FIRM}breaks/{one.pk}/approve-write-off/", {}))


@pytest.mark.parametrize("how", ["batched", "invented"])
def test_a_false_row_cannot_leave_a_duplicate_for_a_trade_that_kraken_has_not_shown(
    her_without_stream,
    how,
):
    her = her_without_stream
    real = spot_buy(her)
    her.book(her.line("A", trade_id=real, **TRUE), her.line("P", trade_id=real, **FALSE))
    assert her.world.breaks() == [("book_duplicate", "USD", D(-5000000))]

    her.book(her.line("P", trade_id=hiding_place(her, how), **FALSE))

    assert_still_open(her, 4900000)


@pytest.mark.parametrize("how", ["batched", "invented"])
def test_a_false_row_cannot_leave_a_mismatch_for_a_trade_that_kraken_has_not_shown(
    her_without_stream,
    how,
):
    her = her_without_stream
    real = spot_buy(her)
    her.book(her.line("P", trade_id=real, **FALSE))
    assert her.world.breaks() == [("book_mismatch", "USD", D(-4968000))]

    her.book(
        her.line("A", trade_id=real, **TRUE),
        her.line("P", trade_id=hiding_place(her, how), **FALSE),
    )

    assert_still_open(her, 4900000)


def test_a_false_row_cannot_leave_a_duplicate_for_an_invented_old_trade(her):
    shorten_view(her.world)
    real = buy(her.world)
    her.book(her.line("A", trade_id=real, **TRUE), her.line("P", trade_id=real, **FALSE))
    assert her.world.breaks() == [("book_duplicate", "USD", D(-5000000))]

    send_rows(her, spot("OLD", vol="80", cost="5000000", price="62500"), at=LONG_AGO)
    her.book(her.line("P", at=LONG_AGO, trade_id="OLD", **FALSE))

    assert_still_open(her, 5000000)


@pytest.mark.parametrize("how", ["batched", "invented"])
def test_a_false_row_that_agreed_for_one_upload_is_a_break_when_it_returns(her_without_stream, how):
    her = her_without_stream
    book_false_purchase(her)
    real = spot_buy(her)
    her.book(her.line("P", trade_id=real, **TRUE))

    her.book(
        her.line("A", trade_id=real, **TRUE),
        her.line("P", trade_id=hiding_place(her, how), **FALSE),
    )

    assert_still_open(her, 4900000)


def test_one_row_cannot_close_two_unbooked_trades_by_way_of_a_mismatch(her):
    her.world.clock.shift(60)
    one, other = buy(her.world), buy(her.world)
    her.world.clock.shift(60)
    empty = her.book(period_start=her.start.isoformat(), period_end=timezone.now().isoformat())
    her.past_grace()
    assert her.world.breaks() == [("missing_in_books", "USD", D(32000))] * 2

    her.withdraw(empty)
    her.book(her.line("A", trade_id=one, **TRUE | {"amount": "32001"}))
    her.book(her.line("A", trade_id=one, **TRUE))
    her.book(her.line("A", trade_id=other, **TRUE))  # the first trade is unbooked again

    assert_still_open(her, 32000)


def test_a_closed_mismatch_returns_when_its_trade_loses_its_row(her):
    her.world.clock.shift(60)
    one, other = buy(her.world), buy(her.world)
    her.book(her.line("A", trade_id=one, **TRUE | {"amount": "932000"}))
    assert her.world.breaks() == [("book_mismatch", "USD", D(-900000))]

    her.book(her.line("A", trade_id=one, **TRUE))
    her.book(her.line("A", trade_id=other, **TRUE))

    assert_still_open(her, 32000)


def test_an_orders_mismatch_returns_when_any_file_that_closed_it_is_withdrawn(her):
    buy(her.world, fee="10", order_id="ORDER")
    half = {"order_id": "ORDER", "quantity": "0.25", "price": "64000", "amount": "16000"}
    her.book(her.line("A", **half, fee="9005"), her.line("B", **half, fee="6"))
    assert her.world.breaks() == [("book_mismatch", "USD", D(-9001))]

    corrected = her.book(her.line("A", **half, fee="5"))
    her.book(her.line("B", **half, fee="5"))
    her.book(her.line("A", **half, fee=""))
    her.withdraw(corrected)  # A's only fee in the files that still count is the wrong one

    assert_still_open(her, 1)


def test_a_written_off_row_that_kraken_lacks_reopens_when_it_gains_a_fee(her):
    small = {"trade_id": "NEVER", "quantity": "0.0001", "price": "64000", "amount": "6.4"}
    her.book(her.line("P", **small))
    her.past_grace()
    write_off(her)

    her.book(her.line("P", **small, fee="900000"))
    her.past_grace()

    assert her.world.breaks(), story(her.world)


def test_a_written_off_duplicate_in_another_symbol_reopens_when_its_amount_changes(her):
    real = buy(her.world)
    stray = {"trade_id": real, "symbol": "ETH/USD", "quantity": "0.001", "price": ""}
    her.book(her.line("A", trade_id=real, **TRUE), her.line("P", **stray, amount="3"))
    write_off(her)

    her.book(her.line("P", **stray, amount="5000000"))
    her.past_grace()

    assert her.world.breaks(), story(her.world)


def test_a_corrected_id_closes_its_break_beside_an_equal_fill(her):
    """The rows have no `ref`, so the file is withdrawn and sent again."""
    one, other = buy(her.world), buy(her.world)
    her.world.clock.shift(60)
    wrong = her.book(her.line("", trade_id=one, **TRUE), her.line("", trade_id="TYPO", **TRUE))
    her.past_grace()
    assert "missing_at_kraken" in [kind for kind, *_ in her.world.breaks()]

    her.withdraw(wrong)
    her.book(her.line("", trade_id=one, **TRUE), her.line("", trade_id=other, **TRUE))
    her.past_grace()

    assert her.world.breaks() == [], list(
        her.world.account.breaks.values_list("kind", "status", "not_compared"),
    )


def test_a_corrected_id_closes_its_break_when_the_equal_fill_has_a_new_ref_too(her):
    one, other = buy(her.world), buy(her.world)
    her.world.clock.shift(60)
    wrong = her.book(her.line("A", trade_id=one, **TRUE), her.line("B", trade_id="TYPO", **TRUE))
    her.past_grace()

    her.withdraw(wrong)
    her.book(her.line("C", trade_id=one, **TRUE), her.line("D", trade_id=other, **TRUE))
    her.past_grace()

    assert her.world.breaks() == []


def test_a_corrected_fee_stays_closed_when_later_books_leave_it_out_or_book_the_trade_twice(her):
    real = buy(her.world, fee="10")
    wrong = her.book(her.line("A", trade_id=real, **TRUE, fee="9010"))
    assert her.world.breaks() == [("book_mismatch", "USD", D(-9000))]
    her.book(her.line("A", trade_id=real, **TRUE, fee="10"))

    her.book(her.line("A", trade_id=real, **TRUE, fee=""))
    her.withdraw(wrong)
    assert her.world.breaks() == []

    her.book(her.line("B", trade_id=real, **TRUE))
    assert [kind for kind, *_ in her.world.breaks()] == ["book_duplicate"]
