"""Moving funds inside Kraken: subaccounts, the Futures wallet and Earn."""

from decimal import Decimal

from kraken_gateway.sandbox.model.basics import ZERO, Json, Refusal, iso, now, rounded, text
from kraken_gateway.sandbox.model.earn import Strategy
from kraken_gateway.sandbox.model.markets import asset_named
from kraken_gateway.sandbox.model.wallet import Wallet
from kraken_gateway.sandbox.wire.calls import Call, Endpoint

WEEK = 604800


def _funds_to_move(call: Call, source: Wallet) -> tuple[str, Decimal]:
    asset, amount = call.params.asset("asset"), call.params.positive("amount")
    if call.key.account is not call.firm.master:
        raise Refusal("EGeneral:Permission denied")
    if amount != rounded(amount, asset.decimals):
        raise call.params.invalid("amount")
    if source.available(asset.name) < amount:
        raise Refusal("EFunding:Insufficient funds")
    return asset.name, amount


def account_transfer(call: Call) -> Json:
    wallets = {
        name: account.main
        for account in call.firm.accounts
        for name in (account.iiban, account.name)
    }
    source, target = (wallets[call.params.choice(end, wallets)] for end in ("from", "to"))
    if source is target:
        raise call.params.invalid("to")
    asset, amount = _funds_to_move(call, source)
    ids = call.firm.ids
    transfer_id = f"T{ids.code(6)}-{ids.code(6)}-{ids.code(6)}"
    source.post(asset, -amount, "transfer", transfer_id, now())
    target.post(asset, amount, "transfer", transfer_id, now())
    return {"transfer_id": transfer_id, "status": "complete"}


def wallet_transfer(call: Call) -> Json:
    call.params.choice("from", ("Spot Wallet",))
    call.params.choice("to", ("Futures Wallet",))
    asset, amount = _funds_to_move(call, call.wallet)
    refid = call.firm.ids.funding_ref()
    call.wallet.post(asset, -amount, "transfer", refid, now(), subtype="spottofutures")
    call.firm.futures.collateral[asset] += amount
    return {"refid": refid}


def _own_strategies(call: Call) -> list[Strategy]:
    wallet = call.key.account.main
    automatic = [
        Strategy(
            f"ESFLEX-{name.removesuffix('.F')}",
            wallet,
            name.removesuffix(".F"),
            0,
            amount,
            automatic=True,
        )
        for name, amount in wallet.listed_balances().items()
        if name.endswith(".F")
    ]
    return [
        strategy for strategy in call.firm.strategies.values() if strategy.wallet is wallet
    ] + automatic


def _lock_type(strategy: Strategy) -> Json:
    if strategy.automatic:
        return {"type": "flex"}
    if not strategy.unbonding_seconds:
        return {"type": "instant", "payout_frequency": WEEK}
    return {
        "type": "bonded",
        "payout_frequency": WEEK,
        "bonding_period": 0,
        "bonding_period_variable": False,
        "bonding_rewards": False,
        "exit_queue_period": 0,
        "unbonding_period": strategy.unbonding_seconds,
        "unbonding_period_variable": False,
        "unbonding_rewards": False,
    }


def strategies(call: Call) -> Json:
    asset = call.params.asset("asset").name if "asset" in call.params else None
    items = [
        {
            "id": strategy.id,
            "asset": strategy.asset,
            "lock_type": _lock_type(strategy),
            "apr_estimate": {"low": "2.0000", "high": "4.0000"},
            "allocation_fee": "0.0000",
            "deallocation_fee": "0.0000",
            "auto_compound": {"type": "disabled"},
            "yield_source": {"type": "staking" if strategy.unbonding_seconds else "off_chain"},
            "can_allocate": False,
            "can_deallocate": not strategy.automatic,
            "allocation_restriction_info": [],
        }
        for strategy in _own_strategies(call)
        if asset in (None, strategy.asset)
    ]
    return {"items": items, "next_cursor": None}


def _allocation_row(call: Call, strategy: Strategy) -> Json:
    def worth(amount: Decimal) -> Json:
        converted = rounded(call.firm.world.usd_value(strategy.asset, amount), 4)
        return {
            "native": text(amount, asset_named(strategy.asset).decimals),
            "converted": text(converted, 4),
        }

    unbonding = sum((part.amount for part in strategy.unbonding), ZERO)
    amounts = {"total": worth(strategy.allocated + unbonding)}
    if strategy.leaving:
        amounts["pending"] = worth(-strategy.leaving)
    if unbonding:
        parts = [
            worth(part.amount)
            | {
                "created_at": iso(part.started_at, "seconds"),
                "expires": iso(part.ends_at, "seconds"),
            }
            for part in strategy.unbonding
        ]
        amounts["unbonding"] = worth(unbonding) | {
            "allocation_count": len(parts),
            "allocations": parts,
        }
    return {
        "strategy_id": strategy.id,
        "native_asset": strategy.asset,
        "amount_allocated": amounts,
        "total_rewarded": worth(ZERO),
    }


def allocations(call: Call) -> Json:
    call.params.choice("converted_asset", ("USD",), "USD")
    hide_zero = call.params.flag("hide_zero_allocations")
    items = [
        _allocation_row(call, each)
        for each in _own_strategies(call)
        if each.allocated or each.unbonding or not hide_zero
    ]
    total = sum((Decimal(item["amount_allocated"]["total"]["converted"]) for item in items), ZERO)
    return {
        "converted_asset": "USD",
        "total_allocated": text(total, 4),
        "total_rewarded": "0.0000",
        "items": items,
    }


def _find_strategy(call: Call) -> Strategy:
    own = {strategy.id: strategy for strategy in _own_strategies(call)}
    return own[call.params.choice("strategy_id", own)]


def deallocate(call: Call) -> bool:
    _find_strategy(call).deallocate(
        call.params.positive("amount"),
        call.firm.behaviour.deallocate_delay_seconds,
    )
    return True


def deallocate_status(call: Call) -> Json:
    return {"pending": bool(_find_strategy(call).leaving)}


ENDPOINTS = {
    "AccountTransfer": Endpoint(account_transfer, ("withdraw-funds",)),
    "WalletTransfer": Endpoint(wallet_transfer, ("withdraw-funds",)),
    "Earn/Strategies": Endpoint(strategies),
    "Earn/Allocations": Endpoint(allocations, ("query-funds",)),
    "Earn/Deallocate": Endpoint(deallocate, ("earn-funds",)),
    "Earn/DeallocateStatus": Endpoint(deallocate_status, ("query-funds",)),
}
