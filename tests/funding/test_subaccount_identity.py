"""A subaccount is the connected account that has its id, however and whenever it was registered."""

from decimal import Decimal

import pytest

from accounts.access import SERVICE, Actor
from accounts.models import Account, Grant
from accounts.people import set_grant
from kraken_gateway.signing import ApiKey
from settlement.funding.subaccounts import register_subaccount, remove_subaccount
from settlement.instructions.decisions import approve
from settlement.instructions.halts import halt
from settlement.instructions.kinds.transfers.requests import request_account_transfer
from settlement.mirror.accounts import connect_account
from tests.api.support import Caller
from tests.funding.desk import add_subaccount, look, refused, requester
from tests.staff import FIRM, TO_FUTURES
from tests.world import person


@pytest.fixture
def sub(world):
    return world.firm.add_subaccount("sub", {"USD": "5000"})


def connect(sub):
    return connect_account(
        actor=SERVICE,
        slug="sub",
        name="sub",
        tier="pro",
        credentials={"rest": ApiKey(**sub.credentials)},
    )


def register(world, kraken_id, actor=None, **more):
    return register_subaccount(
        actor=actor or world.admin,
        account=world.account,
        name="far",
        kraken_id=kraken_id,
        **more,
    )


def ask(world, link, actor=None):
    return request_account_transfer(
        actor=actor or world.operator,
        account=world.account,
        subaccount_id=link.pk,
        direction="to_master",
        asset="USD",
        amount=Decimal(1000),
    )


def admin_of_the_master_alone(world):
    user = person("master-only", "").user
    Grant.objects.create(user=user, account=world.account, role="admin")
    return Actor(user)


@pytest.mark.parametrize("gives_id", [True, False])
def test_removing_and_registering_again_gains_nothing(world, sub, gives_id):
    world.firm.behave(gives_account_id=gives_id)
    account, master = connect(sub), {"master_kraken_id": world.firm.iiban}
    remove_subaccount(
        actor=world.admin,
        subaccount=register(world, sub.iiban, connected=account, **master),
    )
    halt(actor=world.operator, account=account, reason="Suspected fraud")
    respelled = sub.iiban.lower().replace(" ", "-")

    with refused("permission_denied"):
        register(world, respelled, admin_of_the_master_alone(world), **master)
    link = register(world, respelled, **master)
    with refused("subaccount_stopped"):
        ask(world, link)
    changes = [event.data["change"] for event in world.events("subaccount.changed")]
    assert (link.connected, changes) == (account, ["registered", "removed", "registered"])


def test_a_halt_stops_a_transfer_that_was_approved_before_the_subaccount_was_connected(world, sub):
    transfer = approve(actor=world.approver, instruction=ask(world, register(world, sub.iiban)))
    halt(actor=world.operator, account=connect(sub), reason="Suspected fraud")

    assert look(world, transfer) == ("cancelled", "halted")
    assert sub.balance("USD") == 5000


def test_its_threshold_applies_once_it_is_connected(world, sub):
    transfer = ask(world, register(world, sub.iiban))
    policy = {"assets": {"USD": {"two_approvers_above": "10"}}}
    Account.objects.filter(pk=connect(sub).pk).update(stored_policy=policy)

    with refused("figures_moved"):
        approve(actor=world.approver, instruction=transfer)


def test_its_roles_apply_once_it_is_connected(world, sub):
    admin, link = admin_of_the_master_alone(world), register(world, sub.iiban)
    transfer = ask(world, link, admin)
    connect(sub)

    with refused("figures_moved"):
        approve(actor=world.approver, instruction=transfer)
    with refused("permission_denied"):
        ask(world, link, admin)


def test_it_is_shown_as_connected_once_it_is(world, sub):
    link = register(world, sub.iiban)
    world.account = connect(sub)
    world.run("funding.subaccounts")

    link.refresh_from_db()
    assert link.connected == world.account


def test_a_username_cannot_stand_for_a_connected_account(world, sub):
    connect(sub)

    with refused("subaccount_unidentified"):
        ask(world, register(world, "sub"))


def test_a_rejected_transfer_key_ends_its_transfer_and_refuses_the_next(world):
    request = requester(world, "wallet_transfer")
    first, second = request(), requester(world, "earn_deallocate")()
    for transfer in (first, second):
        approve(actor=world.approver, instruction=transfer)
    world.firm.revoke_key(world.firm.credentials["transfer"])

    assert [look(world, transfer) for transfer in (first, second)] == [
        ("failed", "refused"),
        ("failed", "check_refused"),
    ]
    with refused("transfer_key_stopped"):
        request()
    assert (len(world.calls("WalletTransfer")), world.account.paused_reason) == (1, "")


def test_a_subaccounts_funds_leave_only_on_the_word_of_one_of_its_approvers(staff):
    sub = add_subaccount(staff.world, {"USD": "5000"})
    outsider = Caller("outsider", role="")
    set_grant(
        actor=staff.world.admin,
        user=outsider.user,
        account=staff.world.account,
        role="approver",
    )
    assert outsider.get("accounts/sub/").status_code in (403, 404)
    body = TO_FUTURES | {
        "kind": "account_transfer",
        "subaccount": sub.link.pk,
        "direction": "to_master",
    }

    transfer = staff.ask(staff.admin, "transfers/", body)
    assert staff.act(outsider, transfer, "approve").status_code == 403

    set_grant(actor=staff.world.admin, user=outsider.user, account=sub.account, role="approver")
    assert staff.act(outsider, transfer, "approve").json()["state"] == "queued"
    set_grant(actor=staff.world.admin, user=outsider.user, account=sub.account, role="viewer")

    assert staff.look(transfer, 1) == ("void", "approver_gone")
    assert sub.firm.balance("USD") == 5000


def test_an_unknown_transfer_blocks_the_next_however_the_subaccounts_id_is_spelt(staff):
    other = staff.firm.add_subaccount("trader")

    def register(kraken_id):
        link = staff.admin.post(
            f"{FIRM}subaccounts/",
            {"name": "trader", "kraken_id": kraken_id},
        ).json()["id"]
        return TO_FUTURES | {
            "kind": "account_transfer",
            "subaccount": link,
            "direction": "to_subaccount",
        }

    body = register(other.iiban)
    first = staff.ask(staff.admin, "transfers/", body)
    staff.firm.lose_reply("AccountTransfer")
    staff.firm.delay_ledger(200)
    staff.send(first)
    assert staff.admin.post(f"{FIRM}transfers/", body).json()["code"] == "subject_busy"
    assert (
        staff.admin.client.delete(f"/api/v1/{FIRM}subaccounts/{body['subaccount']}/").status_code
        == 204
    )
    respelt = other.iiban.replace(" ", "") if " " in other.iiban else other.iiban.lower()

    assert staff.admin.post(f"{FIRM}transfers/", register(respelt)).status_code == 409


def test_halting_a_subaccount_cancels_the_approved_transfer_of_its_funds(staff):
    sub = add_subaccount(staff.world, {"USD": "5000"})
    body = TO_FUTURES | {
        "kind": "account_transfer",
        "subaccount": sub.link.pk,
        "direction": "to_master",
    }
    staff.act(staff.approver, staff.ask(staff.admin, "transfers/", body), "approve")

    assert (
        staff.operator.post("accounts/sub/halt/", {"reason": "Stop that transfer."}).status_code
        == 200
    )
    assert staff.admin.post("accounts/sub/unhalt/").status_code == 200
    staff.world.run("instructions.run")

    assert sub.firm.balance("USD") == 5000
