import pytest

from accounts.errors import Conflict
from accounts.models import AuditEntry
from settlement.instructions.kinds.stream_keys import list_api_users, request_stream_key
from settlement.mirror.models import Evidence


@pytest.fixture
def world(world):
    world.account.credentials.filter(purpose="prime_ws").delete()
    return world


def ask(world):
    request_stream_key(actor=world.admin, account=world.account)
    world.run(*["instructions.run"] * 5)


def our_keys(world):
    [(user, keys)] = [
        pair
        for pair in list_api_users(actor=world.admin, account=world.account)
        if "prime" in pair[0].name
    ]
    assert user.roles == ("Viewer",)
    return keys


@pytest.mark.parametrize("lost", [None, "CreatePrimeApiUser"])
def test_one_pasted_key_is_enough(world, lost):
    if lost:
        world.firm.lose_reply(lost)
    ask(world)
    world.sync()

    assert (len(our_keys(world)), world.account.trades.count()) == (1, 1)
    kept = str([*AuditEntry.objects.values(), *(bytes(one.body) for one in Evidence.objects.all())])
    assert world.account.key("prime_ws").secret not in kept
    with pytest.raises(Conflict, match="has a stream key"):
        ask(world)


def test_a_key_whose_secret_was_lost_is_deleted(world):
    world.firm.lose_reply("CreatePrimeApiUserKey")
    world.firm.lose_reply("DeletePrimeApiUserKey")
    ask(world)
    assert (our_keys(world), world.account.key("prime_ws")) == ([], None)

    ask(world)
    assert len(our_keys(world)) == 1
