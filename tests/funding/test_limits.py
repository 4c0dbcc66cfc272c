"""Transfers are held to today's policy, at a fresh price, and to a total over 24 hours."""

import re
from datetime import timedelta

import pytest
from django.test import Client
from django.utils import timezone

from accounts.policy import parse_policy
from settlement.instructions.controls import change_controls
from settlement.instructions.decisions import approve
from settlement.instructions.kinds import handler_for
from settlement.instructions.limits import ROLLING_DAY, TRANSFERS, used_today
from settlement.instructions.models import Instruction
from settlement.instructions.review import review
from settlement.mirror.models import Feed
from tests.dashboard.support import url
from tests.funding.desk import ENDPOINTS, POLICY, look, refused, requester, send, set_policy
from tests.staff import FIRM
from tests.threads import at_once

DAILY = {"max_value": "100000", "max_daily_value": "1500"}
TWO_APPROVERS = {"USD": {"two_approvers_above": "500"}}
each_kind = pytest.mark.parametrize("kind", ENDPOINTS)


def approved(world, instruction):
    return approve(actor=world.approver, instruction=instruction)


def after_run(world, instruction):
    world.run("instructions.run")
    instruction.refresh_from_db()
    return instruction


@pytest.fixture
def bitcoin(world):
    """Asks to move 1 BTC, which the account once traded at 1,000 USD."""
    world.firm.deposit("BTC", "5")
    world.firm.prime_trade("BTC-USD", "buy", "1", "1000")
    world.run("mirror.prime")
    return lambda: requester(world, "wallet_transfer")("1", asset="BTC")


@each_kind
def test_a_transfer_is_void_once_the_policy_asks_for_more_approvers(world, kind):
    instruction = approved(world, requester(world, kind)())
    set_policy(world, assets=TWO_APPROVERS)

    assert (after_run(world, instruction).state, world.calls(ENDPOINTS[kind])) == ("void", [])


def test_the_policy_of_a_connected_subaccount_counts_too(world):
    instruction = requester(world, "account_transfer")()
    set_policy(world.sub, assets=TWO_APPROVERS)

    with refused("figures_moved"):
        approved(world, instruction)


def test_a_transfer_is_valued_at_the_dearer_side_of_the_ticker(world, bitcoin):
    world.firm.set_price("BTC-USD", "100000")  # the ask
    set_policy(world, transfers={"max_value": "99999.99"})

    with refused("over_value_limit"):
        bitcoin()


def test_a_failed_ticker_refuses_a_request_and_an_approval_and_delays_a_send(world, bitcoin):
    world.sandbox.fail_call("Ticker")
    with refused("unpriceable"):
        bitcoin()
    instruction = bitcoin()
    world.sandbox.fail_call("Ticker")
    with refused("unpriceable"):
        approved(world, instruction)
    approved(world, instruction)
    world.sandbox.fail_call("Ticker")

    assert (after_run(world, instruction).state, world.calls("WalletTransfer")) == ("queued", [])
    assert after_run(world, instruction).state == "succeeded"


@pytest.mark.parametrize("step_seconds", [61, -5])
def test_an_old_or_future_price_is_no_price(world, bitcoin, step_seconds):
    instruction = bitcoin()
    world.clock.shift(step_seconds)

    with refused("unpriceable"):
        review(handler_for(instruction))


def test_a_price_that_goes_stale_just_before_sending_is_read_again(world, bitcoin):
    instruction = approved(world, bitcoin())
    hold = world.sandbox.hold_reply("Ticker")

    def step_back():
        hold.wait_until_reached()
        world.clock.shift(-20)
        hold.release()

    at_once(step_back, lambda: world.run("instructions.run"))

    assert (Instruction.objects.get().state, world.calls("WalletTransfer")) == ("queued", [])
    assert after_run(world, instruction).state == "succeeded"


@each_kind
def test_the_daily_limit_counts_what_was_sent_for_24_hours(world, kind):
    set_policy(world, transfers=DAILY)
    request = requester(world, kind)
    send(world, request())

    for step_seconds in (-60, 86000):  # at first the send is dated in the future
        world.clock.shift(step_seconds)
        assert used_today(world.account, TRANSFERS) == 1000
    with refused("over_daily_limit"):
        request("500.01")
    world.clock.shift(500)
    assert request("1500").state == "awaiting_approval"


def test_the_daily_limit_counts_a_transfer_in_doubt_but_not_one_that_failed(world):
    set_policy(world, transfers=DAILY)
    world.firm.drop_request("WalletTransfer")
    lost, request = (
        send(world, requester(world, "wallet_transfer")()),
        requester(world, "futures_transfer"),
    )

    with refused("over_daily_limit"):
        request()
    look(world, lost)
    assert look(world, lost, 70) == ("failed", "no_trace")
    assert request().state == "awaiting_approval"


def test_the_daily_limit_counts_the_higher_of_the_values_at_request_and_at_sending(world, bitcoin):
    instruction = approved(world, bitcoin())
    world.firm.set_price("BTC-USD", "90000")

    assert (after_run(world, instruction).state, used_today(world.account, TRANSFERS)) == (
        "succeeded",
        90000,
    )


def test_a_transfer_stored_with_no_value_counts_at_its_last_price(world):
    world.account.quotes.create(asset="BTC", currency="USD", price=50000)
    Instruction.objects.create(
        account=world.account,
        kind="wallet_transfer",
        figures={"asset": "BTC", "amount": "2"},
        approvals_needed=1,
        state="unknown",
        requested_at=timezone.now(),
    )

    assert used_today(world.account, TRANSFERS) == 100000


def test_approvals_that_race_cannot_pass_the_daily_limit_together(world):
    set_policy(world, transfers=DAILY)
    both = [requester(world, kind)() for kind in ("wallet_transfer", "futures_transfer")]

    at_once(*(lambda one=one: approved(world, one) for one in both))

    assert sorted(world.account.instructions.values_list("state", flat=True)) == [
        "awaiting_approval",
        "queued",
    ]


@pytest.mark.parametrize(
    ("transfers", "blocker"),
    [
        (None, "transfers_off"),
        ({"max_value": "999"}, "over_value_limit"),
        (DAILY | {"max_daily_value": "999"}, "over_daily_limit"),
    ],
)
@pytest.mark.parametrize("with_it", [{}, {"approval_minutes": 500}], ids=["in force", "proposed"])
def test_a_tighter_policy_stops_what_was_approved(world, transfers, blocker, with_it):
    instruction = approved(world, requester(world, "wallet_transfer")())
    change_controls(
        actor=world.admin,
        account=world.account,
        policy={"transfers": transfers} | with_it,
    )

    assert (after_run(world, instruction).result["blockers"], world.calls("WalletTransfer")) == (
        [blocker],
        [],
    )


@pytest.mark.parametrize(
    ("name", "limits"),
    [
        ("transfers", {"max_value": "5"}),
        ("orders", {"max_value": "5", "max_price_distance_percent": "1"}),
    ],
)
def test_raising_a_daily_limit_or_leaving_it_out_needs_a_second_admin(world, name, limits):
    def change(**daily):
        return change_controls(
            actor=world.admin,
            account=world.account,
            policy={name: limits | daily},
        ).state

    assert [change(max_daily_value="9"), change(max_daily_value="10"), change()] == [
        "in_force",
        "proposed",
        "proposed",
    ]
    assert parse_policy({name: limits}).as_json()[name] == limits


@pytest.mark.parametrize("unread", ["ledger", "balances"])
def test_reads_from_before_the_send_never_show_that_it_left_no_trace(world, unread):
    instruction = requester(world, "wallet_transfer")()
    world.run("mirror.ledger")
    world.firm.drop_request("WalletTransfer")
    send(world, instruction)
    other = "mirror.balances" if unread == "ledger" else "mirror.ledger"

    for _ in range(2):
        world.clock.shift(70)
        # As a clock that ran fast for the last read before the send would have dated it.
        Feed.objects.filter(source=unread).update(complete_until=timezone.now() + ROLLING_DAY)
        world.run(other)
        assert after_run(world, instruction).state == "unknown"


@pytest.mark.parametrize("error_seconds", [30, -7200])
def test_a_send_that_a_wrong_clock_dated_away_from_its_entry_goes_to_a_person(world, error_seconds):
    world.firm.lose_reply("WalletTransfer")
    instruction = send(world, requester(world, "wallet_transfer")())
    Instruction.objects.update(sent_at=instruction.sent_at + timedelta(seconds=error_seconds))

    look(world, instruction, 40)

    assert look(world, instruction, 70) == ("unknown", "needs_person")


def test_a_proposal_names_the_currency_that_one_admin_changed_under_its_limits(staff):
    assert (
        staff.admin.post(
            f"{FIRM}controls/",
            {"policy": {"orders": None, "transfers": None}},
        ).status_code
        == 201
    )
    assert staff.admin.patch(FIRM, {"reporting_currency": "BTC"}).status_code == 200

    proposal = staff.admin.post(f"{FIRM}controls/", {"policy": POLICY}).json()

    assert all("BTC" in sentence for sentence in proposal["loosens"]), proposal["loosens"]
    assert proposal["loosens"][-1] == "The limits are now in BTC. Those last approved were in USD."
    assert (
        staff.admin.patch(FIRM, {"reporting_currency": "EUR"}).json()["code"]
        == "limits_in_currency"
    )
    browser = Client()
    browser.force_login(staff.admin.user)
    page = browser.get(url("controls")).content.decode()
    marked = re.findall(r"<mark\s*>(.*?)</mark", page)
    assert "100,000 BTC" in marked
    assert "100,000 USD" in marked  # the earlier version keeps its own currency
