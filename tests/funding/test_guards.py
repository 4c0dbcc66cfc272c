import pytest

from accounts.access import Actor
from accounts.errors import Conflict
from accounts.models import Grant
from settlement.funding.subaccounts import register_subaccount, remove_subaccount
from settlement.instructions.decisions import approve
from tests.funding.desk import ENDPOINTS, add_subaccount, refused, requester, send, set_policy
from tests.world import person

each_kind = pytest.mark.parametrize("kind", ENDPOINTS)


@each_kind
def test_a_request_is_refused_at_each_guard(world, kind):
    request = requester(world, kind)
    for amount in ("0", "-1", "0.00001", "NaN", "1e30"):
        with refused("invalid_amount"):
            request(amount)
    with refused("unknown_asset"):
        request(asset="NOPE")
    with refused("permission_denied"):
        request(actor=person("viewer"))
    with refused("insufficient_funds"):
        request("10000.01")
    set_policy(world, transfers={"max_value": "999.99"})
    with refused("over_value_limit"):
        request()
    set_policy(world, transfers=None)
    with refused("transfers_off"):
        request()
    set_policy(world)
    world.account.credentials.filter(purpose__in=["transfer", "futures"]).delete()
    with refused("no_futures_key" if kind == "futures_transfer" else "no_transfer_key"):
        request()
    assert not world.account.instructions.exists()


def test_a_transfer_waits_for_as_many_approvers_as_the_policy_asks(world):
    set_policy(world, assets={"USD": {"two_approvers_above": "500"}})
    assert send(world, requester(world, "wallet_transfer")()).state == "awaiting_approval"
    assert world.calls("WalletTransfer") == []


def test_a_transfer_is_priced_through_another_asset_and_refused_where_that_fails(world):
    world.account.reporting_currency = "EUR"
    world.account.save()
    set_policy(world, transfers={"max_value": "10"})
    request = requester(world, "wallet_transfer")
    for asset, amount, worth in (("DOGE", "100", "11.11 EUR"), ("AAPLx", "1", "212.96 EUR")):
        world.firm.deposit(asset, amount)
        with pytest.raises(Conflict, match=f"It is worth {worth}"):
            request(amount, asset=asset)
    world.sandbox.fail_call("Ticker")
    with refused("unpriceable"):
        request("1", asset="DOGE")
    world.account.reporting_currency = "JPY"
    world.account.save()
    with refused("unpriceable"):
        request("1", asset="DOGE")


def test_the_value_is_checked_again_at_approval_and_before_sending(world):
    world.firm.deposit("BTC", "2")
    instruction = requester(world, "wallet_transfer")("1", asset="XBT")
    world.firm.set_price("BTC-USD", "120000")
    with refused("over_value_limit"):
        approve(actor=world.approver, instruction=instruction)
    world.firm.set_price("BTC-USD", "64000")
    approve(actor=world.approver, instruction=instruction)
    world.firm.set_price("BTC-USD", "120000")
    world.run("instructions.run")
    instruction.refresh_from_db()
    assert (instruction.state, instruction.result["blockers"]) == ("failed", ["over_value_limit"])
    assert world.calls("WalletTransfer") == []


def test_collateral_cannot_take_what_approved_legs_need(world):
    world.firm.prime_trade("BTC-USD", "buy", "1", "9500")
    world.approved(world.open_batch(), "USD")
    request = requester(world, "wallet_transfer")
    with refused("needed_by_legs"):
        request("500.01")
    assert request("500").state == "awaiting_approval"


def test_an_account_keeps_what_its_own_trades_need(world):
    request = requester(world, "account_transfer")
    instruction = approve(actor=world.approver, instruction=request(direction="to_subaccount"))
    world.firm.prime_trade("BTC-USD", "buy", "1", "9500")
    world.run("mirror.prime", "instructions.run")
    instruction.refresh_from_db()
    assert (instruction.state, instruction.result["blockers"]) == ("failed", ["needed_at_source"])


def test_a_transfer_needs_a_registration_and_the_role_on_both_accounts(world):
    request = requester(world, "account_transfer")
    with refused("unknown_subaccount"):
        request(subaccount_id=world.sub.link.pk + 1)
    user = person("master-only", "").user
    Grant.objects.create(user=user, account=world.account, role="admin")
    with refused("permission_denied"):
        request(actor=Actor(user))
    with refused("permission_denied"):
        register_subaccount(
            actor=Actor(user),
            account=world.account,
            name="again",
            connected=world.sub.account,
        )

    instruction = approve(actor=world.approver, instruction=request())
    remove_subaccount(actor=world.admin, subaccount=world.sub.link)
    world.run("instructions.run")
    instruction.refresh_from_db()
    assert (instruction.state, world.calls("AccountTransfer")) == ("void", [])


def test_a_registration_takes_its_ids_from_kraken(world):
    sub = add_subaccount(world, {})
    assert (sub.link.kraken_id, sub.link.master_kraken_id) == (sub.firm.iiban, world.firm.iiban)
    for code, fields in {
        "wrong_kraken_id": {"connected": sub.account, "kraken_id": "SOMEONE ELSE"},
        "already_registered": {"kraken_id": sub.firm.iiban.replace(" ", "")},
        "same_account": {"kraken_id": world.firm.iiban},
        "invalid_kraken_id": {},
    }.items():
        with refused(code):
            register_subaccount(actor=world.admin, account=world.account, name="desk", **fields)
