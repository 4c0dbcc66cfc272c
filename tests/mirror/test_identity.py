"""One account here is one account at Kraken."""

from threading import Thread

import pytest
from django.db import connection

from accounts.access import SERVICE
from accounts.errors import Conflict, Forbidden
from accounts.models import Account, Credential, KnownKey
from accounts.secrets.credentials import store_keys
from kraken_gateway.errors import KeyRejected, KeyUnusable
from kraken_gateway.signing import ApiKey
from settlement.instructions.halts import lift_halt
from settlement.jobs.registry import Postpone
from settlement.mirror.accounts import change_account, connect_account
from settlement.mirror.connection import Kraken
from settlement.mirror.key_pauses import resume
from settlement.orders.connection import Futures
from tests.world import SETTLE

PURPOSES = ["rest", "transfer", "futures", "prime_ws"]


@pytest.fixture
def stranger(kraken):
    firm = kraken.add_firm("stranger", "pro", balances={"USD": "1000000"})
    firm.prime_trade()
    firm.create_batch()
    return firm


def store(world, purpose, key):
    world.account = change_account(
        actor=world.admin,
        account=world.account,
        credentials={purpose: ApiKey(**key)},
    )


def connect(key, slug="again"):
    return connect_account(
        actor=SERVICE,
        slug=slug,
        name=slug,
        mode="live",
        credentials={"rest": ApiKey(**key)},
    )


def as_stored_by_the_release():
    Account.objects.update(kraken_id="")
    Credential.objects.update(fingerprint="", identity="unverified")
    KnownKey.objects.all().delete()


def read(world):
    world.run("mirror.reference", "mirror.prime", "mirror.ledger", "batches.list")


def test_connecting_binds_the_account_and_verifies_every_key(world):
    assert world.account.kraken_id == world.firm.iiban.replace(" ", "")
    assert [one.identity for one in world.account.credentials.all()] == ["verified"] * 4
    assert len(world.firm.calls) == 5


@pytest.mark.parametrize("purpose", PURPOSES)
def test_another_accounts_key_is_refused_and_nothing_is_stored(world, stranger, purpose):
    with pytest.raises(Conflict) as refused:
        store(world, purpose, stranger.credentials[purpose])

    assert refused.value.code == "wrong_kraken_account"
    assert world.account.key(purpose) == ApiKey(**world.firm.credentials[purpose])
    assert world.events("account.changed") == []


@pytest.mark.parametrize("gives_id", [True, False])
def test_a_kraken_account_cannot_be_connected_twice(make_world, gives_id):
    world = make_world(gives_account_id=gives_id)
    read(world)
    first = world.firm.credentials["rest"]
    store(world, "rest", world.firm.add_key())

    for key in (first, world.firm.credentials["transfer"], world.firm.add_key()):
        with pytest.raises(Conflict) as refused:
            connect(key)
        assert refused.value.code == "already_connected"
    assert Account.objects.count() == 1


def test_a_key_is_refused_for_a_second_account_while_kraken_is_away(world):
    world.firm.fail_call("GetApiKeyInfo", times=5)
    with pytest.raises(Conflict, match="under another name"):
        connect(world.firm.credentials["rest"])


def test_a_wrong_key_stored_while_kraken_is_away_pauses_until_the_right_key_comes(world, stranger):
    stranger.fail_call("GetApiKeyInfo")
    store(world, "rest", stranger.credentials["rest"])
    read(world)

    assert {call.endpoint for call in stranger.calls} == {"GetApiKeyInfo"}
    assert "another Kraken account" in world.events("account.paused")[0].summary
    with pytest.raises(Conflict, match="own key"):
        resume(actor=world.admin, account=world.account)
    store(world, "transfer", world.firm.add_key())
    assert world.account.paused_reason
    assert connect(stranger.credentials["rest"], "stranger").kraken_id

    store(world, "rest", world.firm.add_key())
    read(world)
    assert (world.account.paused_reason, world.account.halted_reason) == ("", "")
    assert (world.account.ledger_entries.count(), world.account.batches.count()) == (2, 0)


def test_a_wrong_further_key_that_slipped_in_stops_only_its_own_feature(world, stranger):
    store_keys(
        world.account,
        {purpose: ApiKey(**stranger.credentials[purpose]) for purpose in PURPOSES[1:]},
    )
    read(world)
    with pytest.raises(KeyUnusable):
        Kraken(world.account, purpose="transfer")
    with pytest.raises(KeyUnusable):
        Futures(world.account)

    assert (world.account.trades.count(), world.account.ledger_entries.count()) == (0, 2)
    assert {event.data["purpose"] for event in world.events("account.key_stopped")} == set(
        PURPOSES[1:],
    )


def test_a_key_of_the_same_account_keeps_an_approved_payment_going(world):
    world.firm.prime_trade()
    world.approved(world.open_batch(), "USD")
    store(world, "rest", world.firm.add_key())
    world.run("instructions.run")

    assert len(world.calls(SETTLE)) == 1
    assert [event.data["keys"] for event in world.events("account.changed")] == [["rest"]]


def test_without_an_id_a_new_key_must_read_the_accounts_records(make_world, stranger):
    world = make_world(gives_account_id=False)
    stranger.behave(gives_account_id=False)
    read(world)

    for key in (stranger.credentials["rest"], stranger.add_key([])):
        with pytest.raises(Conflict, match="cannot read"):
            store(world, "rest", key)
    store(world, "rest", world.firm.add_key())

    assert (
        world.account.credentials.get(purpose="rest").identity,
        world.account.halted_reason,
    ) == ("verified", "")


def test_a_new_key_that_nothing_proves_halts_writes_for_a_second_person(make_world, stranger):
    world = make_world(gives_account_id=False)
    store(world, "rest", stranger.credentials["rest"])
    read(world)
    # this one is proven, but only against the unproven one
    store(world, "rest", stranger.add_key())

    assert "did not store the key" in world.account.halted_reason
    with pytest.raises(Forbidden):
        lift_halt(actor=world.admin, account=world.account)
    assert lift_halt(actor=world.approver, account=world.account).halted_reason == ""


def test_an_account_of_the_release_is_bound_at_its_first_read(world):
    as_stored_by_the_release()
    read(world)

    assert (world.account.kraken_id, world.account.halted_reason) == (
        world.firm.iiban.replace(" ", ""),
        "",
    )


def test_an_account_of_the_release_takes_no_strangers_key_before_its_first_read(world, stranger):
    read(world)
    as_stored_by_the_release()

    with pytest.raises(Conflict, match="cannot read"):
        store(world, "rest", stranger.credentials["rest"])


@pytest.mark.parametrize("same_key", [True, False])
@pytest.mark.parametrize("older_first", [True, False])
def test_two_accounts_of_the_release_that_are_one_stop_writing(world, same_key, older_first):
    twin = Account.objects.create(slug="twin", name="twin", mode="live", tier="pro")
    store_keys(
        twin,
        {"rest": ApiKey(**(world.firm.credentials["rest"] if same_key else world.firm.add_key()))},
    )
    as_stored_by_the_release()

    for account in (world.account, twin) if older_first else (twin, world.account):
        try:
            Kraken(account).balances()
        except Postpone:
            assert account == twin

    older, twin = Account.objects.order_by("id")
    assert (bool(older.kraken_id), older.paused_reason, twin.kraken_id) == (True, "", "")
    assert "twin is the same Kraken account" in older.halted_reason
    with pytest.raises(Conflict, match="under another name"):
        resume(actor=world.admin, account=twin)


def in_flight(hold, call, meanwhile):
    """Returns what the call raised."""
    raised = []

    def run():
        try:
            call()
        except Exception as error:
            raised.append(type(error))
        finally:
            connection.close()

    thread = Thread(target=run)
    thread.start()
    hold.wait_until_reached()
    meanwhile()
    hold.release()
    thread.join()
    return raised


def test_the_answer_about_a_replaced_key_does_not_verify_the_new_one(world, stranger):
    as_stored_by_the_release()
    raised = in_flight(
        world.firm.hold_reply("GetApiKeyInfo"),
        lambda: Kraken(world.account).balances(),
        lambda: store_keys(world.account, {"rest": ApiKey(**stranger.credentials["rest"])}),
    )

    assert (raised, stranger.calls) == ([Postpone], [])
    assert world.account.credentials.get(purpose="rest").identity == "unverified"


def test_the_rejection_of_a_replaced_key_pauses_nothing(world):
    hold = world.firm.hold_request("BalanceEx")
    world.firm.fail_reply("BalanceEx", "EAPI:Invalid key")
    client = Kraken(world.account)
    raised = in_flight(hold, client.balances, lambda: store(world, "rest", world.firm.add_key()))

    assert (raised, Account.objects.get().paused_reason) == ([KeyRejected], "")
    with pytest.raises(Postpone, match="replaced"):
        client.balances()
