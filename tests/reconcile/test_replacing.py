"""A break gives way only to what holds its money, and a decision holds only for the money that was
decided.
"""

from datetime import timedelta

import pytest

from settlement.reconcile.breaks.store import _digest
from settlement.reconcile.run import reconcile
from tests.imports.support import Desk, at, row, trade
from tests.reconcile.desk import D
from tests.reconcile.test_evidence import RIGHT, only, take_back
from tests.reconcile.test_workflow import act

DUST = {"trade_id": "T", "quantity": "0.01", "amount": "1"}
LACKED = ("missing_at_kraken", "P")


@pytest.fixture
def firm(transactional_db):
    firm = Desk()
    firm.trades(trade("T", fee="1"))
    return firm


def write_off(one):
    act("request_write_off", "operator", one, text="Dust")
    act("approve_write_off", "approver", one)


@pytest.mark.parametrize(
    "change",
    [{"amount": "900"}, {"side": "sell"}, {"symbol": "ETH/USD"}, {"fee": "900"}],
)
def test_a_written_off_duplicate_reopens_when_its_money_changes(firm, change):
    firm.book(row("A", **RIGHT), row("Z", **DUST))
    seen = only(firm, "book_duplicate")
    write_off(seen)
    firm.book(row("Z", **DUST | change))
    after = only(firm, "book_duplicate")
    assert (after.status, after.digest == seen.digest) == ("open", False)


@pytest.mark.parametrize("later", [{"amount": "900"}, {"fee": "900"}])
def test_a_released_digest_holds_until_the_money_moves(firm, later):
    firm.book(row("A", **RIGHT), row("Z", **DUST))
    write_off(only(firm, "book_duplicate"))
    released = _digest(["rows", 1, 2, "quantity", D(1), D("1.01")])
    firm.account.breaks.update(digest=released)
    reconcile(firm.account, full=True)
    assert only(firm, "book_duplicate").status == "written_off"
    firm.book(row("Z", **DUST | later))
    assert only(firm, "book_duplicate").status == "open"


def test_a_released_digest_does_not_cover_a_difference_that_moved_before_the_first_run(firm):
    firm.book(row("A", **RIGHT), row("Z", **DUST))
    write_off(only(firm, "book_duplicate"))
    firm.account.breaks.update(digest=_digest(["rows", 1, 2, "quantity", D(1), D("1.01")]))
    firm.book(row("Z", **DUST | {"amount": "900"}))
    assert only(firm, "book_duplicate").status == "open"


@pytest.mark.parametrize(
    ("second", "surplus", "status"),
    [
        ({}, -401, "resolved"),
        ({"side": "sell", "amount": "400"}, 0, "open"),
        ({"symbol": "ETH/USD"}, None, "open"),
    ],
)
def test_a_mismatch_gives_way_only_to_a_duplicate_that_holds_its_money(
    firm,
    second,
    surplus,
    status,
):
    firm.book(row("A", **RIGHT | {"amount": "500"}))
    only(firm)
    firm.book(row("Z", **DUST | second))
    assert (only(firm, "book_duplicate").difference, only(firm).status) == (surplus, status)


def test_a_replaced_mismatch_returns_when_the_duplicate_shrinks(firm):
    firm.book(row("A", **RIGHT | {"amount": "500"}))
    only(firm)
    firm.book(row("Z", **DUST))
    only(firm)
    firm.book(row("Z", **DUST | {"side": "sell", "amount": "400"}))
    assert only(firm, status="open").difference == -400


def test_an_orders_duplicate_allows_for_the_fills_that_other_rows_book(firm):
    firm.trades(trade("U", order_id="O-T", quantity="2"))
    firm.book(row("A", **RIGHT), row("B", order_id="O-T", quantity="3"))
    assert only(firm, "book_duplicate").difference == -100


@pytest.mark.parametrize("ids", [{"trade_id": "T"}, {"order_id": "O-T"}, {}])
@pytest.mark.parametrize("how", ["resent", "rebooked", "same file", "in place"])
def test_a_trade_that_had_its_own_row_explains_no_other(firm, ids, how):
    real, phantom = row("A", **ids), row("P", trade_id="X")
    uploads = (
        [firm.book(phantom, real)] if how == "same file" else [firm.book(real), firm.book(phantom)]
    )
    assert firm.breaks() == [LACKED]

    later = {
        "resent": row("A", time=1, **ids),
        "same file": real,
        "in place": row("P", trade_id="T"),
    }
    firm.book(later.get(how, row("B", **ids)))
    for upload in uploads:
        take_back(firm, upload)

    assert firm.breaks() == [LACKED]


def test_a_large_row_that_kraken_lacks_does_not_become_a_small_duplicate(firm):
    firm.book(row("A", **RIGHT), row("P", trade_id="X", quantity="3000"))
    firm.breaks()
    firm.book(row("P", **RIGHT))
    assert firm.breaks() == [("book_duplicate", "T"), LACKED]


def test_a_row_that_was_withdrawn_beforehand_is_no_rival(firm):
    take_back(firm, firm.book(row("A", **RIGHT)))
    wrong = firm.book(row("P", trade_id="X"))
    assert LACKED in firm.breaks()
    take_back(firm, wrong)
    firm.book(row("A", **RIGHT))
    assert firm.breaks() == []


@pytest.mark.parametrize("together", [True, False])
def test_each_successor_vouches_once(firm, together):
    wrong = [firm.book(row(ref, trade_id=f"X{ref}")) for ref in "PQ"]
    firm.breaks()
    right = firm.book(row("A", **RIGHT))
    for upload in wrong:
        take_back(firm, upload)
        if not together:
            firm.breaks()
    assert firm.breaks() == [("missing_at_kraken", "Q")]

    firm.book(row("B", **RIGHT))
    take_back(firm, right)
    assert firm.breaks() == [("missing_at_kraken", "Q")]

    firm.trades(trade("U", time=5))
    firm.book(row("C", trade_id="U", time=5))
    assert firm.breaks() == []


def test_a_double_booking_that_a_withdrawal_closes_names_who_withdrew(firm):
    firm.book(row("A", **RIGHT))
    second, third = firm.book(row("B", **RIGHT)), firm.book(row("C", **RIGHT))
    twice = only(firm, "book_duplicate")
    take_back(firm, third)
    take_back(firm, second, "admin")

    assert firm.breaks() == []
    assert f"Import {second.pk} (books.csv) was withdrawn by admin." in twice.notes.last().text


def test_a_row_that_is_dated_after_its_upload_is_late_only_for_the_grace(firm, clock):
    clock.move_to(at(10))
    firm.book(row("A", **RIGHT), row("P", trade_id="X", time=timedelta(days=30).total_seconds()))
    assert firm.breaks() == []
    clock.shift(400)
    assert firm.breaks() == [LACKED]
