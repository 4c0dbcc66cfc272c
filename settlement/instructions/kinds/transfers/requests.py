"""Asking for a transfer. These read Kraken, so call them outside any transaction."""

from decimal import Decimal
from typing import Any

from accounts.access import Actor
from accounts.errors import BadInput, Conflict
from accounts.models import Account, Credential, Role, plain_kraken_id
from kraken_gateway.fields import is_amount
from settlement.db import plain
from settlement.funding.readings import read_earn
from settlement.funding.subaccounts import connected_account
from settlement.instructions.blockers import account_blockers, refuse_if
from settlement.instructions.kinds import transfer_handler_for
from settlement.instructions.kinds.transfers.base import switch_blockers
from settlement.instructions.kinds.transfers.subaccount import TO_MASTER, TO_SUBACCOUNT
from settlement.instructions.models import Instruction
from settlement.instructions.requests import submit
from settlement.mirror.connection import Kraken, asking_kraken
from settlement.mirror.key_lease import PAYMENT
from settlement.mirror.reference import names_for
from settlement.orders.listings import listed_asset

DIRECTIONS = (TO_MASTER, TO_SUBACCOUNT)
FUTURES_WALLETS = ("flex", "cash")
Kind = Instruction.Kind


def request_account_transfer(
    *,
    actor: Actor,
    account: Account,
    subaccount_id: int,
    direction: str,
    asset: str,
    amount: Decimal,
) -> Instruction:
    """`account` is the master. Both ends come from the registration, so no other can be named."""
    actor.require(Role.OPERATOR, account)
    subaccount = account.subaccounts.filter(pk=subaccount_id).first()
    if subaccount is None:
        raise BadInput(
            "unknown_subaccount",
            f"{account.name} has no registered subaccount {subaccount_id}.",
        )
    if connected := connected_account(subaccount):
        actor.require(Role.OPERATOR, connected)
    if direction not in DIRECTIONS:
        raise BadInput("invalid_direction", f"The direction is {' or '.join(DIRECTIONS)}.")
    figures = _figures(account, asset, amount)
    ends = [(subaccount.name, subaccount.kraken_id), (account.name, subaccount.master_kraken_id)]
    (source, source_id), (target, target_id) = ends if direction == TO_MASTER else reversed(ends)
    figures |= {
        "from": source_id,
        "to": target_id,
        "direction": direction,
        "subaccount": subaccount.pk,
    }
    figures["connected"] = connected.slug if connected else None
    _require_switched_on(account, Credential.Purpose.TRANSFER)
    end = plain_kraken_id(subaccount.kraken_id)
    draft = _draft(account, Kind.ACCOUNT_TRANSFER, end, figures, f"from {source} to {target}")
    return _submit(actor, draft)


def request_wallet_transfer(
    *,
    actor: Actor,
    account: Account,
    asset: str,
    amount: Decimal,
) -> Instruction:
    """From the Spot wallet to the Futures wallet."""
    actor.require(Role.OPERATOR, account)
    figures = _figures(account, asset, amount)
    _require_switched_on(account, Credential.Purpose.TRANSFER)
    return _submit(
        actor,
        _draft(account, Kind.WALLET_TRANSFER, "spot", figures, "from Spot to the Futures wallet"),
    )


def request_futures_transfer(
    *,
    actor: Actor,
    account: Account,
    asset: str,
    amount: Decimal,
    wallet: str = "flex",
) -> Instruction:
    """From the Futures wallet to the Spot wallet."""
    actor.require(Role.OPERATOR, account)
    if wallet not in FUTURES_WALLETS:
        raise BadInput("invalid_wallet", f"The Futures wallet is {' or '.join(FUTURES_WALLETS)}.")
    figures = _figures(account, asset, amount) | {"wallet": wallet}
    _require_switched_on(account, Credential.Purpose.FUTURES)
    route = f"from the Futures {wallet} wallet to Spot"
    return _submit(actor, _draft(account, Kind.FUTURES_TRANSFER, "futures", figures, route))


def request_deallocation(
    *,
    actor: Actor,
    account: Account,
    strategy: str,
    asset: str,
    amount: Decimal,
    within_seconds: int | None = None,
) -> Instruction:
    """Refused if unbonding would take longer than `within_seconds`."""
    actor.require(Role.OPERATOR, account)
    figures = _figures(account, asset, amount)
    _require_switched_on(account, Credential.Purpose.TRANSFER)
    with asking_kraken(), Kraken(account, PAYMENT) as kraken:
        holding = next(
            (one for one in read_earn(account, kraken, figures["asset"]) if one.key == strategy),
            None,
        )
    if holding is None:
        raise BadInput(
            "unknown_strategy",
            f"{account.name} has no {figures['asset']} in Earn strategy {strategy}.",
        )
    if within_seconds is not None and holding.release_seconds > within_seconds:
        raise Conflict(
            "too_slow",
            f"The funds would take {holding.release_seconds:,} seconds to unbond.",
        )
    figures |= {"strategy": strategy, "fee": plain(holding.fee)}
    figures |= {
        "release_seconds": holding.release_seconds,
        "release_varies": holding.release_varies,
    }
    route = f"from Earn strategy {strategy} to Spot"
    return _submit(actor, _draft(account, Kind.EARN_DEALLOCATE, strategy, figures, route))


def _figures(account: Account, asset: str, amount: Decimal) -> dict[str, Any]:
    asset = names_for(account).asset(asset)
    listed = listed_asset(account, asset)
    if listed is None:
        raise BadInput("unknown_asset", f"Kraken does not list the asset {asset}.")
    if not (is_amount(amount) and amount > 0 and amount == round(amount, listed.decimals)):
        raise BadInput(
            "invalid_amount",
            f"The amount must be above zero, with at most {listed.decimals} decimals.",
        )
    return {
        "asset": asset,
        "raw_asset": listed.altname,
        "asset_class": listed.aclass,
        "amount": plain(amount),
    }


def _require_switched_on(account: Account, purpose: str) -> None:
    """Before Kraken is asked anything."""
    account.refresh_from_db()
    refuse_if([*account_blockers(account), *switch_blockers(account, purpose)])


def _draft(
    account: Account,
    kind: Instruction.Kind,
    end: str,
    figures: dict[str, Any],
    route: str,
) -> Instruction:
    return Instruction(
        account=account,
        kind=kind,
        subject=f"transfer:{end}:{figures['asset']}",
        figures=figures,
        summary=f"Move {figures['amount']} {figures['asset']} {route}",
    )


def _submit(actor: Actor, draft: Instruction) -> Instruction:
    handler = transfer_handler_for(draft)
    with asking_kraken():
        handler.refresh()
        handler.read_prices()
    draft.figures |= handler.worth()
    draft.approvals_needed = handler.approvers_needed()
    return submit(actor, draft)
