"""People and the policy see the same doubts, and an approval covers only the doubts that its
approver saw.
"""

import io
import json
from decimal import Decimal

import pytest
from django.urls import reverse

from accounts.errors import Conflict
from kraken_gateway.signing import ApiKey
from settlement.imports.uploads import upload_file
from settlement.instructions.blockers import Readiness
from settlement.instructions.decisions import approve
from settlement.mirror.accounts import change_account
from settlement.reconcile.breaks.workflow import (
    Selection,
    approve_write_off,
    request_write_off,
    resolve,
)
from tests.access.support import session_of
from tests.dashboard.support import text
from tests.world import SETTLE

AUTOMATIC = {"assets": {"USD": {"auto_leg_limit": "50000", "auto_daily_limit": "100000"}}}
LEDGER = "txid,refid,time,type,asset,amount,fee,balance\n"


def warnings(world, batch):
    return [
        warning.code
        for warning in Readiness(world.account).verdict(world.leg(batch, "USD")).warnings
    ]


def sent(world, payment):
    world.run("instructions.run")
    payment.refresh_from_db()
    return payment.state, payment.code, len(world.calls(SETTLE))


def book(world, amount="32000", by_order=False):
    trade = world.firm.trades[0]
    name, value = ("order_id", trade.order_id) if by_order else ("trade_id", trade.id)
    rows = (
        f"ref,{name},time,symbol,side,quantity,amount\n"
        f"B1,{value},2026-12-01T09:00:00Z,BTC-USD,buy,0.5,{amount}\n"
    )
    upload_file(
        actor=world.operator,
        account=world.account,
        file=io.BytesIO(rows.encode()),
        name="books.csv",
    )


def debit(world, *amounts, **options):
    for amount in amounts:
        world.firm.post_entry("USD", f"-{amount}", "transfer", **options)


@pytest.mark.parametrize(
    ("amounts", "options"),
    [
        (["32012.80"], {}),
        (["30000", "7", "2012.80"], {}),
        (["32000"], {"fee": "12.80"}),
        (["32012.80"], {"subtype": "otc"}),
    ],
    ids=["whole", "in parts", "with its fee", "with a subtype"],
)
def test_a_debit_like_the_leg_blocks_it_before_the_checks_have_run(world, batch, amounts, options):
    world.set_controls(policy=AUTOMATIC)
    debit(world, *amounts, **options)
    world.clock.shift(5)
    world.run("mirror.ledger", "instructions.autopay", "instructions.run")

    assert (world.blockers(batch, "USD"), world.firm.payments) == (["possibly_paid"], [])
    payment = world.approved(batch, "USD", override_reason="That debit was for an OTC trade")
    assert [blocker["code"] for blocker in payment.overridden] == ["possibly_paid"]
    assert sent(world, payment) == ("succeeded", "", 1)


def test_a_debit_that_polling_has_not_brought_stops_an_approved_payment(world, batch):
    payment = world.approved(batch, "USD")
    debit(world, "32012.80")

    assert sent(world, payment) == ("failed", "blocked", 0)
    assert payment.result["blockers"] == ["possibly_paid"]


@pytest.mark.parametrize("later_entries", [[], ["7"]], ids=["last entry", "earlier entry"])
def test_a_fall_in_the_balance_by_the_legs_amount_blocks_before_the_ledger_shows_it(
    world,
    batch,
    later_entries,
):
    world.set_controls(policy=AUTOMATIC)
    world.firm.delay_ledger(600)
    debit(world, "32012.80")
    for amount in later_entries:
        world.firm.deposit("USD", amount)
    world.catch_up(5)
    world.catch_up(5)

    assert (world.blockers(batch, "USD"), world.firm.payments) == (["possibly_paid"], [])


@pytest.mark.parametrize(
    ("type", "outcome"),
    [("transfer", ("failed", "blocked", 0)), ("adjustment", ("succeeded", "", 1))],
)
def test_an_approved_payment_waits_for_the_ledger_to_explain_a_fall_in_the_balance(
    world,
    type,
    outcome,
):
    world.clock.shift(60)
    payment = world.approved(world.open_batch(), "USD")
    world.firm.delay_ledger(30)
    world.firm.post_entry("USD", "-32012.80", type)
    assert sent(world, payment) == ("queued", "", 0)

    world.catch_up(40)

    assert sent(world, payment) == outcome


def test_a_pending_withdrawal_of_the_legs_amount_casts_no_doubt(world, batch):
    world.firm.withdraw("USD", "32012.80", pending=True)
    world.wait(5)

    assert world.blockers(batch, "USD") == []


def test_a_debit_that_two_people_wrote_off_only_warns(world, batch):
    debit(world, "32012.80")
    world.catch_up(5)
    world.catch_up(900)
    selection = Selection(account=world.account, ids=[world.account.breaks.get(status="open").pk])
    request_write_off(actor=world.operator, selection=selection, text="An OTC trade")
    assert world.blockers(batch, "USD") == ["possibly_paid"]

    approve_write_off(actor=world.approver, selection=selection)

    assert (world.blockers(batch, "USD"), warnings(world, batch)) == ([], ["unexplained_debit"])


@pytest.mark.parametrize(
    "behaviour",
    [{}, {"lists_transfers": False}, {"transfer_id_is_refid": False}],
)
def test_the_payment_of_a_twin_leg_casts_no_doubt(world, behaviour):
    world.firm.behave(**behaviour)
    world.firm.prime_trade("AAPLx-USD", "buy", quantity="100", price="320.128")
    batches = world.open_batch(), world.open_batch("tokenized_equity")
    payments = [world.approved(batch, "USD") for batch in batches]

    assert [sent(world, payment) for payment in payments] == [("succeeded", "", 2)] * 2


def test_a_reversed_debit_casts_no_doubt(world, batch):
    debit(world, "32012.80", refid="R1")
    world.firm.post_entry("USD", "32012.80", "transfer", refid="R1")
    world.catch_up(5)

    assert (world.blockers(batch, "USD"), warnings(world, batch)) == ([], [])


def spoil_stream_key(world):
    key = ApiKey(world.firm.credentials["prime_ws"]["key"], "wrong")
    change_account(actor=world.admin, account=world.account, credentials={"prime_ws": key})


TROUBLES = {
    "book_mismatch": lambda world: book(world, "160879"),
    "book_mismatch by order": lambda world: book(world, "160879", by_order=True),
    "trade_changed": lambda world: world.firm.cancel_trade(world.firm.trades[0].id),
    "unexplained_debit": lambda world: debit(world, "16000"),
    "trades_unread": spoil_stream_key,
    "ledger_unread": lambda world: world.firm.fail_call(
        "Ledgers",
        "EGeneral:Permission denied",
        times=100,
    ),
}


@pytest.mark.parametrize("trouble", TROUBLES)
def test_a_warning_stops_the_policy_and_is_shown_to_the_approver(world, batch, trouble):
    code = trouble.split()[0]
    TROUBLES[trouble](world)
    world.catch_up(5)
    for one in world.account.breaks.filter(status="open"):
        selection = Selection(account=world.account, ids=[one.pk])
        resolve(actor=world.operator, selection=selection, reason="correction_pending")
    world.set_controls(policy=AUTOMATIC)
    world.run("instructions.autopay", "instructions.run")
    assert (world.blockers(batch, "USD"), warnings(world, batch), world.firm.payments) == (
        [],
        [code],
        [],
    )
    assert not world.account.instructions.filter(kind="settle_leg").exists()

    payment = world.request(batch, "USD")
    page = session_of(world.approver).get(reverse("approvals"))
    assert f'data-warning="{code}"' in page.content.decode()
    assert "In doubt" in text(page)
    assert sent(world, approve(actor=world.approver, instruction=payment)) == ("succeeded", "", 1)


def test_the_policy_waits_for_the_checks_to_see_new_books(world, batch):
    world.set_controls(policy=AUTOMATIC)
    book(world)
    world.run("instructions.autopay", "instructions.run")
    assert world.firm.payments == []

    world.run("reconcile.run", "instructions.autopay", "instructions.run")
    assert len(world.firm.payments) == 1


@pytest.mark.parametrize("by", ["a person", "the policy"])
def test_a_warning_that_appears_after_the_approval_voids_the_payment(world, batch, by):
    if by == "a person":
        world.approved(batch, "USD")
    else:
        world.set_controls(policy=AUTOMATIC)
        world.run("instructions.autopay")
    world.firm.cancel_trade(world.firm.trades[0].id)
    world.run("mirror.prime")

    assert sent(world, world.account.instructions.get(kind="settle_leg")) == (
        "void",
        "new_warning",
        0,
    )


def test_an_approval_of_one_difference_does_not_cover_a_larger_one(world, batch):
    book(world, "32001")
    world.run("reconcile.run")
    payment = world.approved(batch, "USD")
    book(world, "160879")
    world.run("reconcile.run")

    assert sent(world, payment) == ("void", "new_warning", 0)


def test_a_warning_since_the_request_must_be_read_before_approving(world, batch):
    payment = world.request(batch, "USD")
    debit(world, "16000")
    world.catch_up(5)
    for stale in (None, ""):
        with pytest.raises(Conflict, match="16000") as refusal:
            approve(actor=world.approver, instruction=payment, seen=stale)
    assert (refusal.value.code, payment.approvals.count()) == ("warnings_changed", 0)

    approve(actor=world.approver, instruction=payment, seen=refusal.value.details["seen"])

    assert sent(world, payment) == ("succeeded", "", 1)


def test_the_approval_card_hands_back_the_warnings_that_it_showed(world, batch):
    payment, browser = world.request(batch, "USD"), session_of(world.approver)

    def card():
        return {
            f"seen-{payment.pk}": browser.get(reverse("approvals")).context["cards"][0][1].receipt,
        }

    before = card()
    debit(world, "16000")
    world.catch_up(5)
    browser.post(reverse("approve", args=["firm", payment.pk]), before)
    assert payment.approvals.count() == 0

    assert card()[f"seen-{payment.pk}"] in browser.get(reverse("approvals")).content.decode()
    browser.post(reverse("approve", args=["firm", payment.pk]), card())
    assert [warning["code"] for warning in payment.approvals.get().warnings] == [
        "unexplained_debit",
    ]


@pytest.mark.parametrize(
    ("overstated", "outcome"),
    [("500000", ("void", "new_blocker", 0)), ("0", ("succeeded", "", 1))],
)
def test_an_override_for_a_missing_trade_does_not_cover_what_that_trade_reveals(
    world,
    overstated,
    outcome,
):
    hidden = world.firm.prime_trade("ETH-USD", "buy", quantity="1", price="2500", hidden=True)
    world.firm.overstate_leg("USD", by=overstated)
    payment = world.approved(
        world.open_batch(),
        "USD",
        override_reason="One trade has not reached us",
    )
    world.firm.reveal_trade(hidden)
    world.clock.shift(2)
    # the stored proof is not renewed, so only a fresh one shows the mismatch
    world.run("mirror.prime")

    assert sent(world, payment) == outcome


def test_an_override_given_in_advance_lifts_nothing(world, batch):
    payment = world.approved(batch, "USD", override_reason="Just in case")
    world.firm.withdraw("USD", "990000")

    assert (payment.overridden, sent(world, payment)) == ([], ("void", "new_blocker", 0))


def test_an_override_of_a_small_shortfall_does_not_cover_a_larger_one(world):
    world.firm.withdraw("USD", "967988")
    payment = world.approved(
        world.open_batch(),
        "USD",
        override_reason="The last dollar is on its way",
    )
    world.firm.withdraw("USD", "30000")

    assert sent(world, payment) == ("void", "new_blocker", 0)


def test_an_override_of_one_mismatch_does_not_cover_another(world):
    world.firm.overstate_leg("USD", by="1")
    payment = world.approved(
        world.open_batch(),
        "USD",
        override_reason="Kraken's desk confirmed a late fee",
    )
    world.set_controls(terms={"fees_netted": False})

    assert sent(world, payment) == ("void", "new_blocker", 0)


def test_a_request_that_nobody_approves_expires(world, batch):
    payment = world.request(batch, "USD")
    world.clock.shift(23 * 3600)
    assert sent(world, payment) == ("awaiting_approval", "", 0)

    world.clock.shift(3600)
    assert sent(world, payment) == ("void", "expired", 0)
    assert Decimal(world.request(batch, "USD").figures["outstanding"]) == Decimal("32012.80")


def test_a_leg_that_kraken_does_not_offer_cannot_be_overridden(world, batch):
    batch.legs.update(can_settle=False)

    with pytest.raises(Conflict, match="does not offer"):
        world.request(batch, "USD", override_reason="Urgent")


def test_a_wrong_count_of_trades_warns(world, batch):
    world.account.batches.update(trade_count=2)

    assert warnings(world, batch) == ["batch_count"]


def test_a_leg_over_the_limit_for_one_leg_waits_although_the_day_has_room(world, batch):
    for limit, payments in (("32012.79", 0), ("32012.80", 1)):
        world.set_controls(
            policy={"assets": {"USD": {"auto_leg_limit": limit, "auto_daily_limit": "100000"}}},
        )
        world.run("instructions.autopay", "instructions.run")
        assert len(world.firm.payments) == payments


@pytest.mark.parametrize("forged", ["credit", "further debit", "batch"])
def test_an_upload_explains_no_debit(world, batch, forged):
    debit(world, "32012.80", refid="R1")
    if forged != "batch":
        content = LEDGER + (
            "L1,R1,2026-12-01"
            f" 09:00:30,transfer,ZUSD,{32012.8 if forged == 'credit' else -7000},0,\n"
        )
    else:
        leg = {
            "asset": "USD",
            "amount": "32012.80",
            "direction": "outgoing",
            "status": "settled",
            "can_settle": False,
        }
        leg["transfers"] = [{"external_transfer_id": "R1", "amount": "32012.80"}]
        attributes = {
            "status": "completed",
            "confirmed": True,
            "trade_count": 0,
            "asset_kind": "currency",
        }
        attributes["created_at"] = int(batch.created_at.timestamp() * 1000) - 1000
        invented = {"id": "B_INVENTED", "attributes": attributes, "legs": [leg], "trade_ids": []}
        content = json.dumps({"error": [], "result": {"batch": invented}})
    upload_file(
        actor=world.operator,
        account=world.account,
        file=io.BytesIO(content.encode()),
        name=forged,
    )
    world.catch_up(60)

    assert world.blockers(batch, "USD") == ["possibly_paid"]


def test_an_uploaded_entry_cannot_tie_a_debit_to_another_leg(world):
    world.firm.behave(lists_transfers=False)
    batch = world.open_batch()
    debit(world, "32012.80", refid="R1")
    world.catch_up(5)
    copy = (
        LEDGER
        + f"L1,R1,{world.leg(batch, 'BTC').settled_at:%Y-%m-%d %H:%M:%S.%f},transfer,XXBT,0.5,0,\n"
    )
    upload_file(
        actor=world.operator,
        account=world.account,
        file=io.BytesIO(copy.encode()),
        name="ledger.csv",
    )
    world.catch_up(5)

    assert world.blockers(batch, "USD") == ["possibly_paid"]
