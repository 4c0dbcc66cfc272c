import time
from datetime import timedelta

import pytest
from django.db import transaction
from django.utils import timezone

from kraken_gateway.endpoints import ENDPOINTS
from kraken_gateway.signing import ApiKey
from settlement.jobs.registry import Postpone
from settlement.mirror.accounts import change_account
from settlement.mirror.connection import Kraken
from settlement.mirror.key_lease import PAYMENT
from settlement.mirror.models import KeyState
from tests.threads import at_once


def errors(world):
    return [call.error for call in world.firm.calls if call.error]


def test_parallel_callers_on_one_key_never_get_a_nonce_refused(world, monkeypatch):
    monkeypatch.setattr("settlement.mirror.key_lease.time", time)

    def call():
        return [Kraken(world.account, PAYMENT).balances() for _ in range(3)]

    results = at_once(*[call] * 6)

    assert [len(result) for result in results] == [3] * 6
    assert errors(world) == []


def test_nonces_rise_when_the_clock_goes_back(world):
    Kraken(world.account).balances()
    world.clock.shift(-3600)
    Kraken(world.account).balances()

    assert (len(world.calls("BalanceEx")), errors(world)) == (2, [])


@pytest.mark.parametrize("tier", ["starter", "intermediate", "pro"])
def test_the_budget_is_never_exceeded_and_leaves_room_for_a_payment(make_world, tier):
    world = make_world(tier=tier, history_call_cost=4)
    with pytest.raises(Postpone):
        for _ in range(10):
            Kraken(world.account).ledgers(start=None, end=timezone.now())
    before = timezone.now()

    for _ in range(3):
        Kraken(world.account, PAYMENT).balances()

    assert world.calls("BalanceEx")[-1].time < before.timestamp() + 2
    for _ in range(30):
        Kraken(world.account, PAYMENT).balances()
    assert errors(world) == []


def test_a_dead_workers_hold_on_the_key_ends_within_a_minute(world):
    abandoned = Kraken(world.account).key_lease.take(ENDPOINTS["BalanceEx"])
    abandoned.__enter__()
    with pytest.raises(Postpone):
        Kraken(world.account).balances()

    world.clock.shift(45)

    assert Kraken(world.account).balances().value


def test_a_rate_limit_stops_all_callers_for_a_while(world):
    world.firm.fail_call("BalanceEx", "EAPI:Rate limit exceeded")
    world.run("mirror.reference", "mirror.balances")

    assert KeyState.objects.exclude(
        blocked_until=None,
    ).get().blocked_until > timezone.now() + timedelta(seconds=2)
    with pytest.raises(Postpone):
        Kraken(world.account).balances()


def test_a_rejected_key_is_tried_once_and_a_new_key_resumes(world):
    world.firm.revoke_key(world.firm.credentials["rest"])
    world.sync()
    world.wait(600)

    assert errors(world) == ["EAPI:Invalid key"]
    assert "Invalid key" in world.account.paused_reason
    assert len(world.events("account.paused")) == 1

    change_account(
        actor=world.admin,
        account=world.account,
        credentials={"rest": ApiKey(**world.firm.add_key())},
    )
    world.sync()
    assert (world.account.paused_reason, world.account.ledger_entries.count()) == ("", 2)


def test_endless_bad_nonces_pause_the_account(world):
    world.firm.fail_call("BalanceEx", "EAPI:Invalid nonce", times=100)
    world.run("mirror.reference", *["mirror.balances"] * 8)

    assert "another program" in world.account.paused_reason
    assert len(world.calls("BalanceEx")) == 10


def test_nothing_but_an_instruction_can_write_and_nothing_calls_within_a_transaction(world):
    before = world.firm.calls
    with pytest.raises(RuntimeError, match="only an instruction"):
        Kraken(world.account).create_batch("currency")
    with pytest.raises(transaction.TransactionManagementError), transaction.atomic():
        Kraken(world.account).balances()
    assert world.firm.calls == before
