import io
import json
from decimal import Decimal

import pytest
from django.db import DatabaseError

from accounts.errors import BadInput, Conflict, Forbidden
from accounts.models import User
from accounts.policy import parse_policy
from accounts.terms import parse_terms
from settlement.imports.uploads import upload_file
from settlement.instructions.controls import approve_controls, change_controls, reject_controls
from settlement.instructions.controls_diff import loosenings
from settlement.instructions.decisions import approve
from settlement.instructions.halts import halt, lift_halt
from settlement.instructions.models import Controls
from settlement.mirror.accounts import change_account
from tests.world import SETTLE, person


def usd(**limits):
    return {"assets": {"USD": limits}}


AUTOMATIC = usd(auto_leg_limit="50000", auto_daily_limit="60000")


def settle_by_itself(world):
    world.run("instructions.autopay", "instructions.run")
    world.catch_up(5)


def test_by_default_nothing_is_automatic_and_people_are_told_once(world, batch):
    settle_by_itself(world)

    assert (world.firm.payments, len(world.events("leg.waiting"))) == ([], 1)


def test_a_leg_within_the_limits_is_paid_with_nobody_until_the_day_is_used_up(world):
    version = world.set_controls(policy=AUTOMATIC)
    world.open_batch()
    settle_by_itself(world)
    payment = world.account.instructions.get(kind="settle_leg")
    assert (payment.state, payment.requested_by, payment.authority) == ("succeeded", None, version)

    world.firm.prime_trade("BTC-USD", "buy", quantity="0.5", price="64000")
    world.open_batch()
    settle_by_itself(world)
    assert len(world.firm.payments) == 1
    assert "in 24 hours" in world.events("leg.waiting")[0].summary

    world.catch_up(86400)
    settle_by_itself(world)
    assert len(world.firm.payments) == 2


@pytest.mark.parametrize(
    ("trouble", "requested"),
    [
        (lambda firm: None, 1),
        (lambda firm: firm.prime_trade("BTC-USD", "buy", quantity="0.5", price="64000"), 0),
        (lambda firm: firm.overstate_leg("USD", by="1"), 0),
        (lambda firm: firm.withdraw("USD", "999000"), 0),
        (lambda firm: firm.prime_trade(quantity="0.01", hidden=True), 0),
        (lambda firm: firm.behave(confirm_delay_seconds=None), 0),
    ],
    ids=["no trouble", "over the limit", "overstated", "unfunded", "unproven", "unconfirmed"],
)
def test_any_other_leg_waits(world, trouble, requested):
    world.set_controls(policy=AUTOMATIC)
    trouble(world.firm)
    world.open_batch()
    settle_by_itself(world)

    assert world.account.instructions.filter(kind="settle_leg").count() == requested


@pytest.mark.parametrize(
    ("debit", "payments"),
    [("-32012.80", 0), (None, 1)],
    ids=["debited", "not debited"],
)
def test_a_proven_leg_waits_if_the_ledger_suggests_that_it_was_paid(world, batch, debit, payments):
    if debit:
        world.firm.post_entry("USD", debit, "transfer")
    world.catch_up()
    world.set_controls(policy=AUTOMATIC)
    settle_by_itself(world)

    assert (world.leg(batch, "USD").proof, len(world.firm.payments)) == ("proven", payments)


def test_an_uploaded_trade_can_prove_a_leg_but_not_release_it(world):
    trade_id = world.firm.prime_trade("ETH-USD", "buy", quantity="1", price="2500", hidden=True)
    batch = world.open_batch()
    times = dict.fromkeys(("Timestamp", "TransactTime"), "2026-12-01T09:00:00.000000Z")
    row = {
        "TradeID": trade_id,
        "OrderID": "o",
        "Symbol": "ETH-USD",
        "Side": "Buy",
        "TradeStatus": "Confirmed",
        **times,
    }
    row |= {"Quantity": "1", "Currency": "ETH", "Amount": "2500", "AmountCurrency": "USD"}
    saved = io.BytesIO(json.dumps({"type": "Trade", "data": [row]}).encode())
    upload_file(actor=world.operator, account=world.account, file=saved, name="trades.jsonl")
    world.set_controls(policy=AUTOMATIC)
    settle_by_itself(world)

    assert (world.blockers(batch, "USD"), world.firm.payments) == ([], [])
    assert "uploaded file" in world.events("leg.waiting")[0].summary


def test_a_failed_automatic_payment_is_left_to_people(world):
    world.set_controls(policy=usd(auto_leg_limit="50000", auto_daily_limit="1000000"))
    world.firm.fail_transfer("USD")
    world.open_batch()
    settle_by_itself(world)
    world.catch_up(120)
    settle_by_itself(world)

    assert (len(world.firm.payments), len(world.events("leg.waiting"))) == (1, 1)


@pytest.mark.parametrize(
    "tighter",
    [usd(), usd(**AUTOMATIC["assets"]["USD"], two_approvers_above="10")],
)
def test_tightening_stops_an_automatic_payment_that_has_not_left(world, batch, tighter):
    world.set_controls(policy=AUTOMATIC)
    world.run("instructions.autopay")
    world.set_controls(policy=tighter)
    world.run("instructions.run")

    assert (world.account.instructions.get(kind="settle_leg").state, world.calls(SETTLE)) == (
        "void",
        [],
    )


def test_above_the_threshold_two_different_approvers_are_needed(world, batch):
    world.set_controls(policy=usd(two_approvers_above="32012.79"))
    payment = world.approved(batch, "USD")
    with pytest.raises(Conflict, match="another approver"):
        approve(actor=world.approver, instruction=payment)
    world.run("instructions.run")
    assert world.firm.payments == []

    approve(actor=world.admin, instruction=payment)
    world.run("instructions.run")
    assert world.firm.payments[0].amount == Decimal("32012.80")


@pytest.mark.parametrize(
    ("lapse", "code"),
    [
        (lambda world: world.clock.shift(241 * 60), "expired"),
        (
            lambda world: User.objects.filter(username="approver").update(is_active=False),
            "approver_gone",
        ),
        (lambda world: world.set_controls(policy=usd(two_approvers_above="1")), "figures_moved"),
    ],
)
def test_an_approval_can_lapse_before_sending(world, batch, lapse, code):
    payment = world.approved(batch, "USD")
    lapse(world)
    world.run("instructions.run")

    payment.refresh_from_db()
    assert (payment.state, payment.code, world.calls(SETTLE)) == ("void", code, [])


def test_an_operator_halts_at_once_and_only_an_approver_resumes(world, batch):
    payment = world.approved(batch, "USD")
    halt(actor=world.operator, account=world.account, reason="Suspicious login")
    world.run("instructions.run")
    assert world.blockers(batch, "USD") == ["account_halted"]

    with pytest.raises(Forbidden):
        lift_halt(actor=world.operator, account=world.account)
    lift_halt(actor=world.approver, account=world.account)
    world.run("instructions.run")

    payment.refresh_from_db()
    assert (payment.state, world.calls(SETTLE), world.blockers(batch, "USD")) == (
        "cancelled",
        [],
        [],
    )


def test_loosening_waits_for_a_second_admin_and_old_versions_are_kept(world):
    first = change_controls(
        actor=world.admin,
        account=world.account,
        policy={"approval_minutes": 30},
    )
    looser = change_controls(actor=world.admin, account=world.account, policy=AUTOMATIC)
    assert (first.state, looser.state, world.account.policy.assets) == ("in_force", "proposed", {})
    for actor in (world.admin, world.approver):
        with pytest.raises(Forbidden):
            approve_controls(actor=actor, version=looser)
    with pytest.raises(DatabaseError, match="second_admin"):
        Controls.objects.filter(pk=looser.pk).update(state="in_force", decided_by=world.admin.user)

    approve_controls(actor=person("second", "admin"), version=looser)

    world.account.refresh_from_db()
    assert (
        world.account.policy.of("USD").auto_leg_limit,
        world.account.policy.approval_minutes,
    ) == (50000, 30)
    assert [version.state for version in world.account.controls.order_by("id")] == [
        "superseded",
        "in_force",
    ]


def test_one_admin_cannot_raise_a_limit_by_changing_its_currency(world):
    world.set_controls(policy={"transfers": {"max_value": "1000"}})

    with pytest.raises(Conflict, match="Turn them off"):
        change_account(actor=world.admin, account=world.account, reporting_currency="BTC")


def test_a_proposal_lapses_when_the_controls_change_under_it(world):
    looser = change_controls(
        actor=world.admin,
        account=world.account,
        terms={"leg_tolerance_units": "5"},
    )
    change_controls(actor=world.admin, account=world.account, policy={"approval_minutes": 30})

    for decide in (approve_controls, reject_controls):
        with pytest.raises(Conflict, match="superseded"):
            decide(actor=person("second", "admin"), version=looser)


@pytest.mark.parametrize(
    "change",
    [
        {"policy": usd(auto_leg_limit="-1")},
        {"policy": usd(auto_leg_limit="NaN")},
        {"policy": {"assets": {"XXBT": {"two_approvers_above": "1"}}}},
        {"policy": {"assets": {"usd": {"two_approvers_above": "1"}}}},
        {"terms": {"fees": True}},
        {"terms": {"leg_decimals": {"USD": -1}}},
    ],
)
def test_bad_controls_are_refused(world, change):
    with pytest.raises(BadInput):
        change_controls(actor=world.admin, account=world.account, **change)


ORDERS = {"max_value": "10", "max_price_distance_percent": "1"}


@pytest.mark.parametrize(
    ("tight", "loose"),
    [
        (({}, {}), (usd(auto_daily_limit="1"), {})),
        ((usd(two_approvers_above="5"), {}), ({}, {})),
        ((usd(two_approvers_above="5"), {}), (usd(two_approvers_above="6"), {})),
        (({}, {}), ({"approval_minutes": 241}, {})),
        (({"batch_needs_approval": True}, {}), ({}, {})),
        (({}, {}), ({"orders": ORDERS}, {})),
        (({"orders": ORDERS}, {}), ({"orders": ORDERS | {"max_price_distance_percent": "2"}}, {})),
        (({"transfers": {"max_value": "1"}}, {}), ({"transfers": {"max_value": "2"}}, {})),
        (({}, {}), ({}, {"trade_tolerance_units": "1"})),
        (({}, {}), ({}, {"leg_decimals": {"BTC": 4}})),
    ],
)
def test_each_way_of_loosening_is_noticed_and_its_reverse_is_not(tight, loose):
    tight, loose = ((parse_policy(policy), parse_terms(terms)) for policy, terms in (tight, loose))

    assert (len(loosenings(tight, loose)), loosenings(loose, tight)) == (1, [])


def test_turning_orders_on_names_every_limit_to_the_second_admin(world):
    limits = {"max_value": "100000", "max_price_distance_percent": "90"}

    version = world.set_controls(policy={"orders": limits})

    assert version.loosens == [
        "Orders are turned on, up to a value of 100000 USD, with no daily limit,"
        " within 90% of the market price.",
    ]
