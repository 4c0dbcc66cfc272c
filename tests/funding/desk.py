"""Steps that the funding tests share."""

from contextlib import contextmanager
from datetime import time
from decimal import Decimal

import pytest

from accounts.access import SERVICE
from accounts.errors import Refusal
from kraken_gateway.signing import ApiKey
from settlement.funding.forecast import forecast_for
from settlement.funding.subaccounts import register_subaccount
from settlement.instructions.decisions import approve
from settlement.instructions.kinds.transfers import requests
from settlement.instructions.schedules import set_schedule
from settlement.mirror.accounts import connect_account
from tests.world import World

POLICY = {
    "transfers": {"max_value": "100000"},
    "orders": {"max_value": "100000", "max_price_distance_percent": "2"},
}
ENDPOINTS = {
    "account_transfer": "AccountTransfer",
    "wallet_transfer": "WalletTransfer",
    "futures_transfer": "transfer",
    "earn_deallocate": "Earn/Deallocate",
}


def set_policy(world, **changes):
    world.account.stored_policy = POLICY | changes
    world.account.save(update_fields=["stored_policy"])


def cut_off_at_noon(world):
    """The clock starts at nine."""
    set_schedule(
        actor=SERVICE,
        account=world.account,
        asset_kind="currency",
        cut_offs=[time(12)],
        time_zone="UTC",
    )


def add_subaccount(world, balances, name="sub"):
    """Connected and registered. It is a world of its own, as far as running its jobs goes."""
    sub = World.__new__(World)
    sub.clock, sub.firm = world.clock, world.firm.add_subaccount(name, balances)
    keys = {"rest": ApiKey(**sub.firm.credentials)}
    sub.account = connect_account(actor=SERVICE, slug=name, name=name, tier="pro", credentials=keys)
    sub.run("mirror.reference", "mirror.balances")
    sub.link = register_subaccount(
        actor=world.admin,
        account=world.account,
        name=name,
        connected=sub.account,
    )
    return sub


def read(world):
    world.run(
        "mirror.reference",
        "mirror.prime",
        "mirror.balances",
        "batches.list",
        "batches.follow",
    )
    world.run("funding.forecast")


def line(world, asset):
    return forecast_for(world.account).line(asset)


def requester(world, kind, funds="5000"):
    """Puts USD where this kind of transfer takes it from, and gives the function that asks for
    it.
    """
    given = {"actor": world.operator, "account": world.account, "asset": "USD"}
    if kind == "account_transfer":
        world.sub = add_subaccount(world, {"USD": funds})
        use_case = requests.request_account_transfer
        given |= {"subaccount_id": world.sub.link.pk, "direction": "to_master"}
    elif kind == "earn_deallocate":
        use_case, given["strategy"] = (
            requests.request_deallocation,
            world.firm.fund_earn("USD", funds),
        )
    elif kind == "futures_transfer":
        use_case = requests.request_futures_transfer
        world.firm.fund_futures("USD", funds)
    else:
        use_case = requests.request_wallet_transfer
    return lambda amount="1000", **changes: use_case(**given | changes, amount=Decimal(amount))


def send(world, instruction):
    approve(actor=world.approver, instruction=instruction)
    world.run("instructions.run")
    instruction.refresh_from_db()
    return instruction


def look(world, instruction, seconds=2):
    world.clock.shift(seconds)
    world.run("mirror.ledger", "mirror.balances", "instructions.run")
    instruction.refresh_from_db()
    return instruction.state, instruction.code


def breaks_in_the_end(world):
    """Once every grace period has passed."""
    for seconds, others in (
        (5, ()),
        (1800, ("mirror.deposits", "mirror.spot_trades", "batches.list", "batches.follow")),
    ):
        world.clock.shift(seconds)
        world.run("mirror.ledger", "mirror.balances", *others, "funding.trace", "reconcile.run")
    return world.breaks() + world.breaks("waiting")


@contextmanager
def refused(code):
    """With this code, or blocked by it."""
    with pytest.raises(Refusal) as caught:
        yield
    assert code in (caught.value.code, *caught.value.details.get("blockers", ())), caught.value
