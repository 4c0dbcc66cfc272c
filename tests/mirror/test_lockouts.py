"""A lockout passes by itself, and a rejected key stops only its own feature."""

from datetime import timedelta
from importlib import import_module

import pytest
from django.apps import apps
from django.utils import timezone

from accounts.models import Account
from kraken_gateway.errors import KeyUnusable, NotExecuted
from kraken_gateway.signing import ApiKey
from settlement.jobs.registry import Postpone
from settlement.mirror.accounts import change_account
from settlement.mirror.connection import Kraken
from settlement.mirror.lockouts import current_lockout, wait_out_lockout
from settlement.orders.connection import Futures
from tests.world import SETTLE

LOCKED_OUT = "EGeneral:Temporary lockout"


def errors(world):
    return [call.error for call in world.firm.calls if call.error]


def meet_lockout(world):
    """Returns the minutes that the service means to wait."""
    with pytest.raises(NotExecuted):
        Kraken(world.account).balances()
    return round((current_lockout().until - timezone.now()) / timedelta(minutes=1))


def test_every_account_waits_and_then_carries_on(world, make_world):
    other = make_world(slug="other")
    world.firm.lock_out(900)
    assert meet_lockout(world) == 20

    world.clock.shift(19 * 60)
    with pytest.raises(Postpone, match="locked out"):
        Kraken(other.account).balances()
    world.clock.shift(61)
    world.run("mirror.reference", "mirror.ledger")

    assert (errors(world), current_lockout(), world.account.paused_reason) == (
        [LOCKED_OUT],
        None,
        "",
    )
    assert world.account.ledger_entries.count() == 2
    assert [len(one.events("account.locked_out")) for one in (world, other)] == [1, 1]


def test_a_lockout_that_recurs_is_waited_out_for_longer(world):
    world.firm.lock_out(86400)
    waits = []
    for _ in range(5):
        waits.append(meet_lockout(world))
        world.clock.shift(waits[-1] * 60 + 1)

    assert waits == [20, 30, 45, 60, 60]


def test_one_call_at_a_time_tries_whether_it_has_ended(world):
    world.firm.lock_out(900)
    world.clock.shift(meet_lockout(world) * 60 + 1)

    assert wait_out_lockout()  # and its worker dies
    with pytest.raises(Postpone, match="Another call"):
        Kraken(world.account).balances()
    world.clock.shift(30)
    assert Kraken(world.account).balances().value


def test_a_payment_that_meets_a_lockout_is_sent_afterwards(world):
    world.firm.prime_trade()
    batch = world.open_batch()
    world.firm.fail_call(SETTLE, LOCKED_OUT)
    payment = world.pay(batch, "USD")
    assert payment.state == "queued"

    world.catch_up(1201)

    payment.refresh_from_db()
    assert (payment.state, [call.error for call in world.calls(SETTLE)]) == (
        "succeeded",
        [LOCKED_OUT, None],
    )


def test_the_upgrade_ends_a_pause_for_a_lockout_and_no_other(db):
    for slug, error in (("locked", LOCKED_OUT), ("revoked", "EAPI:Invalid key")):
        Account.objects.create(
            slug=slug,
            name=slug,
            paused_reason=f"Kraken rejected the key: {error}.",
        )

    import_module("accounts.migrations.0005_key_identity").end_pauses_for_lockouts(apps, None)

    assert [account.slug for account in Account.objects.filter(paused_reason="")] == ["locked"]


def test_a_rejected_transfer_key_is_tried_once_and_named(world):
    world.firm.revoke_key(world.firm.credentials["transfer"])
    for _ in range(2):
        with pytest.raises(KeyUnusable):
            Kraken(world.account, purpose="transfer").balances()

    assert Kraken(world.account).balances().value
    assert errors(world) == ["EAPI:Invalid key"]
    assert ["transfer key" in event.summary for event in world.events("account.key_stopped")] == [
        True,
    ]

    change_account(
        actor=world.admin,
        account=world.account,
        credentials={"transfer": ApiKey(**world.firm.add_key())},
    )
    assert Kraken(world.account, purpose="transfer").balances().value


def test_rejected_stream_and_futures_keys_are_named_and_pause_nothing(world):
    world.firm.revoke_key(world.firm.credentials["prime_ws"])
    world.firm.fail_call("accounts", "authenticationError")
    world.run("mirror.reference", "mirror.prime", "mirror.prime")
    with pytest.raises(KeyUnusable):
        Futures(world.account).balances()
    Futures(world.account).balances()

    assert [event.data["purpose"] for event in world.events("account.key_stopped")] == [
        "prime_ws",
        "futures",
    ]
    assert [one.purpose for one in world.account.credentials.exclude(problem="")] == ["prime_ws"]
    assert Account.objects.get().paused_reason == ""
