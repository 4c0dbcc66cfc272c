"""Each change to a key that Kraken cannot tie to the account needs a second person afresh."""

import pytest

from tests.access.support import session_of
from tests.dashboard.support import url
from tests.dashboard.test_old_pages import button
from tests.funding.desk import POLICY
from tests.orders.desk import send
from tests.staff import FIRM, Staff

HEDGE = {"instructions": [send(limit_price="63900")]}


@pytest.fixture
def staff(make_world):
    """A firm whose Kraken does not say which account a key opens."""
    world = make_world(gives_account_id=False)
    world.firm.fund_futures("USD", "100000")
    world.sync()
    world.set_controls(policy=POLICY)
    staff = Staff(world)
    staff.send(staff.ask(staff.operator, "futures/batches/", HEDGE))
    assert len(world.firm.futures_orders) == 1
    return staff


@pytest.fixture
def other(staff):
    """Another Kraken account, whose Futures key the admin also holds."""
    firm = staff.world.sandbox.add_firm("other", "pro", gives_account_id=False)
    firm.fund_futures("USD", "100000")
    return firm


def halted(staff):
    staff.world.account.refresh_from_db()
    return staff.world.account.halted_reason


def test_an_unproven_key_that_was_taken_out_halts_writes_when_it_is_stored_again(staff, other):
    staff.store_key("futures", other.credentials["futures"])
    assert "did not store the key" in halted(staff)
    # The approver finds that the key is the wrong one, and resumes once the right one is back.
    staff.store_key("futures", staff.firm.credentials["futures"])
    assert staff.approver.post(FIRM + "unhalt/").status_code == 200
    order = staff.ask(staff.operator, "futures/batches/", HEDGE)
    assert staff.act(staff.approver, order, "approve").json()["state"] == "queued"

    staff.store_key("futures", other.credentials["futures"])
    staff.world.run("instructions.run")

    assert len(other.futures_orders) == 0, "The order was placed in another Kraken account."


def test_resuming_after_one_unproven_key_does_not_vouch_for_a_later_one(staff, other):
    world = staff.world
    staff.store_key("futures", other.credentials["futures"])
    staff.store_key("futures", staff.firm.credentials["futures"])
    # The approver opens the page, and checks at Kraken that the stored key is the firm's.
    browser = session_of(world.approver)
    pressed = button(browser.get(url("account_settings")), url("lift_halt"))
    third = world.sandbox.add_firm("third", "pro", gives_account_id=False)
    staff.store_key("futures", third.credentials["futures"])

    browser.post(url("lift_halt"), pressed)

    assert halted(staff), "Writes resumed on a key that was stored after the approver looked."
