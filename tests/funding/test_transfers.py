from datetime import timedelta
from decimal import Decimal
from io import BytesIO

import pytest
from django.utils import timezone

from settlement.imports.uploads import upload_file
from settlement.instructions.decisions import decide_unknown
from settlement.instructions.kinds.transfers.requests import request_deallocation
from tests.funding.desk import (
    ENDPOINTS,
    add_subaccount,
    breaks_in_the_end,
    line,
    look,
    requester,
    send,
)
from tests.reconcile.desk import entry, table
from tests.staff import FROM_FUTURES, TO_FUTURES

each_kind = pytest.mark.parametrize("kind", ENDPOINTS)


@each_kind
@pytest.mark.parametrize("lost", [False, True])
def test_a_transfer_moves_once_and_leaves_no_break(world, kind, lost):
    instruction = requester(world, kind)()
    if lost:
        world.firm.lose_reply(ENDPOINTS[kind])
    assert send(world, instruction).state == ("unknown" if lost else "succeeded")
    assert look(world, instruction) == ("succeeded", "read_back" if lost else "")

    assert breaks_in_the_end(world) == []
    assert world.firm.balance("USD") == (9000 if kind == "wallet_transfer" else 11000)
    assert len(world.calls(ENDPOINTS[kind])) == 1
    assert not world.account.awaited_entries.exists()
    if kind == "account_transfer":
        assert breaks_in_the_end(world.sub) == []
        assert world.sub.account.movements.filter(kind=kind).latest("id").amount == -1000


@each_kind
def test_a_request_that_never_arrived_is_not_sent_again(world, kind):
    instruction = requester(world, kind)()
    world.firm.drop_request(ENDPOINTS[kind])
    send(world, instruction)
    assert look(world, instruction) == ("unknown", "no_answer")
    ending = ("unknown", "needs_person") if kind == "futures_transfer" else ("failed", "no_trace")
    assert look(world, instruction, 70) == ending
    assert (world.firm.balance("USD"), len(world.calls(ENDPOINTS[kind]))) == (10000, 1)
    assert not world.account.movements.exists()


def test_an_uploaded_entry_does_not_show_that_a_lost_transfer_was_made(world):
    instruction = requester(world, "wallet_transfer")()
    world.firm.drop_request(ENDPOINTS["wallet_transfer"])
    send(world, instruction)
    # so that the entry, dated in whole seconds, follows the read of the balance
    world.clock.shift(2)
    debit = entry("L1", "USD", "-1000", subtype="spottofutures") | {
        "time": f"{timezone.now():%Y-%m-%d %H:%M:%S}",
    }
    upload_file(
        actor=world.operator,
        account=world.account,
        file=BytesIO(table([debit]).encode()),
        name="ledger.csv",
    )
    assert look(world, instruction) == ("unknown", "no_answer")
    assert look(world, instruction, 70) == ("failed", "no_trace")


@pytest.mark.parametrize("kind", ["account_transfer", "wallet_transfer", "futures_transfer"])
def test_a_late_ledger_entry_is_not_taken_for_a_failure(world, kind):
    instruction = requester(world, kind)()
    world.firm.lose_reply(ENDPOINTS[kind])
    world.firm.delay_ledger(200)
    send(world, instruction)
    look(world, instruction)
    assert look(world, instruction, 70) == ("unknown", "needs_person")
    assert look(world, instruction, 301) == ("succeeded", "read_back")


@pytest.mark.parametrize(
    ("kind", "read", "error"),
    [
        ("futures_transfer", "accounts", "authenticationError"),
        ("wallet_transfer", "BalanceEx", "EGeneral:Permission denied"),
    ],
)
@pytest.mark.parametrize(
    ("fault", "ending"),
    [("lose_reply", ("succeeded", "read_back")), ("drop_request", ("unknown", "needs_person"))],
)
def test_with_its_balance_refused_the_ledger_decides_or_else_a_person(
    world,
    kind,
    read,
    error,
    fault,
    ending,
):
    instruction = requester(world, kind)()
    getattr(world.firm, fault)(ENDPOINTS[kind])
    send(world, instruction)
    world.firm.fail_call(read, error, times=100)
    assert look(world, instruction, 70) == ending


def test_a_refusal_by_earn_fails_at_once(world):
    instruction = requester(world, "earn_deallocate")()
    world.firm.fail_call("Earn/Deallocate", "EEarnings:Insufficient funds")
    assert (send(world, instruction).state, instruction.code) == ("failed", "refused")


def test_two_fitting_entries_are_left_to_a_person_and_only_one_is_explained(world):
    instruction = requester(world, "account_transfer")()
    world.firm.lose_reply("AccountTransfer")
    send(world, instruction)
    world.firm.post_entry("USD", "1000", "transfer")
    assert look(world, instruction) == ("unknown", "needs_person")

    decide_unknown(
        actor=world.approver,
        instruction=instruction,
        happened=True,
        reason="Kraken confirmed it.",
    )
    assert breaks_in_the_end(world) == [("ledger_unexplained", "USD", 1000)]
    assert breaks_in_the_end(world.sub) == []


def test_a_decision_ahead_of_the_ledger_leaves_no_break(world):
    instruction = requester(world, "account_transfer")()
    world.firm.lose_reply("AccountTransfer")
    world.firm.delay_ledger(200)
    send(world, instruction)
    assert look(world, instruction, 70) == ("unknown", "needs_person")
    decide_unknown(
        actor=world.approver,
        instruction=instruction,
        happened=True,
        reason="The balance rose.",
    )
    assert breaks_in_the_end(world) == []


def test_an_entry_of_another_amount_is_left_to_a_person(world):
    instruction = requester(world, "account_transfer")()
    world.firm.drop_request("AccountTransfer")
    send(world, instruction)
    world.firm.post_entry("USD", "999", "transfer")
    assert look(world, instruction) == ("unknown", "needs_person")


def test_twin_transfers_do_not_take_each_others_entry(world):
    request = requester(world, "account_transfer")
    dropped, lost = (
        request(),
        request(subaccount_id=add_subaccount(world, {"USD": "5000"}, "other").link.pk),
    )
    world.firm.drop_request("AccountTransfer")
    send(world, dropped)
    world.firm.lose_reply("AccountTransfer")
    send(world, lost)
    assert look(world, dropped) == look(world, lost) == ("unknown", "needs_person")


@each_kind
def test_a_missing_entry_is_a_break(world, kind):
    instruction = requester(world, kind)()
    world.firm.delay_ledger(10**6)
    send(world, instruction)
    assert (
        "ledger_missing",
        "USD",
        1000 if kind == "wallet_transfer" else -1000,
    ) in breaks_in_the_end(world)


def test_a_wrong_entry_is_a_break(world):
    instruction = send(world, requester(world, "account_transfer")())
    world.firm.post_entry("USD", "-1", "transfer", refid=instruction.result["refid"])
    assert breaks_in_the_end(world) == [("ledger_mismatch", "USD", -1)]


def test_unbonding_funds_are_on_their_way_until_they_arrive(world):
    strategy = world.firm.fund_earn("ETH", "5", unbonding_seconds=7200)
    asked = {"strategy": strategy, "asset": "ETH", "amount": Decimal(2)}
    send(world, request_deallocation(actor=world.operator, account=world.account, **asked))
    assert breaks_in_the_end(world) == []
    assert (line(world, "ETH").available, line(world, "ETH").transfers_in) == (0, 2)
    world.clock.shift(5400)
    assert breaks_in_the_end(world) == []
    assert (line(world, "ETH").available, line(world, "ETH").transfers_in) == (2, 0)


def test_a_deallocation_that_earn_fails_afterwards_is_announced(world):
    world.firm.behave(deallocate_delay_seconds=10**6)
    send(world, requester(world, "earn_deallocate")())
    world.firm.fail_call("Earn/DeallocateStatus", "EEarnings:Insufficient funds")
    assert breaks_in_the_end(world) == []
    assert "Insufficient funds" in world.events("transfer.failed")[0].summary
    assert line(world, "USD").transfers_in == 0


def test_an_entry_of_another_amount_does_not_hide_the_right_one(world):
    instruction = requester(world, "account_transfer")()
    world.firm.lose_reply("AccountTransfer")
    send(world, instruction)
    world.firm.post_entry("USD", "999", "transfer")
    assert look(world, instruction) == ("succeeded", "read_back")


def test_a_transfer_asked_for_again_after_one_person_called_it_failed_shows_that_decision(staff):
    first = staff.ask(staff.operator, "transfers/", TO_FUTURES)
    staff.firm.lose_reply("WalletTransfer")
    staff.firm.delay_ledger(200)
    staff.send(first)
    assert staff.look(first, 2, 70) == ("unknown", "needs_person")
    assert (
        staff.act(
            staff.admin,
            first,
            "decide",
            {"happened": False, "reason": "I saw nothing."},
        ).status_code
        == 200
    )
    staff.look(first, 300)  # the first transfer's entry is now in the mirror

    again = staff.ask(staff.admin, "transfers/", TO_FUTURES)
    assert [warning["code"] for warning in again["warnings"]] == ["earlier_payment_decided"]
    assert "I saw nothing." in staff.page(again)
    assert (
        staff.act(staff.approver, again, "approve").json()["approvals"][0]["warnings"]
        == again["warnings"]
    )


@pytest.mark.parametrize("replaced", [False, True])
def test_a_stalled_transfer_cannot_land_after_it_was_called_failed(staff, stall, replaced):
    """The case with the key left alone is the control."""
    first = staff.ask(staff.operator, "transfers/", TO_FUTURES)
    deliver = stall("WalletTransfer")
    staff.send(first)
    assert staff.look(first) == ("unknown", "no_answer")
    if replaced:
        staff.store_key("transfer", staff.firm.add_key())
    if staff.look(first, 2, 70)[0] == "failed":
        staff.send(staff.ask(staff.operator, "transfers/", TO_FUTURES))
    deliver()

    assert staff.firm.futures_balance("USD") == 1000


def test_a_stalled_futures_transfer_goes_to_a_person_since_it_can_still_land(staff, stall):
    staff.firm.fund_futures("USD", "5000")
    first = staff.ask(staff.operator, "transfers/", FROM_FUTURES)
    deliver = stall("transfer")
    staff.send(first)

    assert staff.look(first, 2, 70) == ("unknown", "needs_person")
    deliver()

    assert staff.firm.futures_balance("USD") == 4000
    assert staff.look(first, 300) == ("succeeded", "read_back")


@pytest.mark.parametrize("hidden_by", ["a late ledger", "a key that sees less"])
def test_a_transfer_that_moved_is_not_called_failed_because_another_refilled_the_wallet(
    staff,
    hidden_by,
):
    sub = add_subaccount(staff.world, {"USD": "5000"})
    refill = TO_FUTURES | {
        "kind": "account_transfer",
        "subaccount": sub.link.pk,
        "direction": "to_master",
    }
    out, back = (staff.ask(staff.operator, "transfers/", body) for body in (TO_FUTURES, refill))
    if hidden_by == "a late ledger":
        staff.firm.delay_ledger(200, rows=2)
    else:
        staff.store_key("rest", staff.firm.add_key(query_from=timezone.now() + timedelta(days=1)))
        staff.world.run("mirror.key")
    staff.firm.lose_reply("WalletTransfer")
    staff.send(out, back)

    ending = staff.look(out, 2, 70)

    assert staff.firm.futures_balance("USD") == 1000
    assert ending == ("unknown", "needs_person")


def test_a_transfer_whose_time_the_key_hides_goes_to_a_person(staff):
    transfer = staff.ask(staff.operator, "transfers/", TO_FUTURES)
    staff.firm.drop_request("WalletTransfer")
    staff.send(transfer)
    staff.store_key("rest", staff.firm.add_key(query_from=timezone.now() + timedelta(days=1)))
    staff.world.run("mirror.key")

    assert staff.look(transfer, 2, 70) == ("unknown", "needs_person")
