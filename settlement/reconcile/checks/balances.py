"""Kraken's balances against the ledger's last, at a moment that both have reached.

An asset is compared as a whole. Kraken lists AAPLx.T where the ledger says AAPLx, and may move USD
to USD.F with or without ledger entries, so the balances of those names are added up, and so are
their ledgers.
"""

from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import product
from typing import NamedTuple

from django.db.models import OuterRef, Q, Subquery

from accounts.models import Account
from kraken_gateway.names import funds_asset, funds_names, split_suffix
from kraken_gateway.records import MAIN_WALLET
from settlement.db import fetch_as, plain, sql_file
from settlement.mirror.balances import standing_balances
from settlement.mirror.feeds import wallet_name
from settlement.mirror.models import Chain, Source
from settlement.mirror.movements import latest_movements
from settlement.reconcile.checks.chain import LATEST, anchor_before, steps_of
from settlement.reconcile.findings import Context, Finding, Outcome
from settlement.reconcile.models import Kind
from settlement.reconcile.rules.ledger_order import in_chain_order

SKEW = timedelta(seconds=10)  # a balance has no timestamp, and our clock is not Kraken's
_BALANCES_AT = sql_file(__file__, "balances_at")
_Ledger = tuple[Decimal | None, set[Decimal | None]]  # as `_ledger_balances` gives it


class _Holding(NamedTuple):
    """One of the names under which a wallet holds an asset."""

    wallet: str
    name: str
    balance: Decimal
    seen_at: datetime | None  # None if Kraken had not yet shown it
    moved_since: bool


def check(context: Context) -> Outcome | None:
    polled = context.completeness.polled
    if context.completeness.final and context.given(Source.LEDGER, Source.BALANCES):
        return Outcome(_mismatches(context, LATEST, whole_history=False))
    if Source.LEDGER not in polled or Source.BALANCES not in polled:
        return None
    start, ledger_until = polled[Source.LEDGER]
    return Outcome(
        _mismatches(
            context,
            min(ledger_until, polled[Source.BALANCES][1]),
            whole_history=start is None,
        ),
    )


def _mismatches(context: Context, until: datetime, *, whole_history: bool) -> Iterator[Finding]:
    account = context.account
    feeds = account.feeds.filter(source=Source.BALANCES, refusal="")
    standing = list(standing_balances(account).values_list("pk", flat=True))
    rows = fetch_as(
        _Holding,
        _BALANCES_AT,
        {
            "account": account.pk,
            "until": until,
            "wallets": [MAIN_WALLET, *map(wallet_name, feeds)],
            "standing": standing,
        },
    )
    chains = {(chain.wallet, chain.asset): chain for chain in account.chains.all()}
    assets: defaultdict[tuple[str, str], list[_Holding]] = defaultdict(list)
    for row in rows:
        assets[row.wallet, funds_asset(row.name)].append(row)
    # An export books a suffixed asset under its plain name, in an Earn wallet.
    in_earn_wallets = {asset for wallet, asset in chains if wallet.startswith("earn")}
    for (wallet, asset), holdings in assets.items():
        if (at := _compared_at(holdings, until)) is None:
            continue
        own_chains = [chains[wallet, one.name] for one in holdings if (wallet, one.name) in chains]
        ledgers = {chain.asset: _ledger_balances(chain, at) for chain in own_chains}
        if whole_history and not split_suffix(asset)[1]:
            # With every entry mirrored, a name that has none stands at zero.
            names = [
                one.name
                for one in holdings
                if not (_is_earning(one.name) and asset in in_earn_wallets)
            ]
            ledgers = {name: (Decimal(0), set()) for name in names} | ledgers
        if difference := _difference(account, asset, holdings, ledgers, at):
            # The grace is measured against the feeds, so it must start by their clock and not by
            # the host's.
            yield _mismatch(
                context,
                wallet,
                asset,
                *difference,
                context.now if at == LATEST else at,
            )


def _compared_at(holdings: list[_Holding], until: datetime) -> datetime | None:
    """Balances that have moved since are compared as of when they were seen.

    Others are compared as of now.
    """
    if any(holding.moved_since for holding in holdings):
        return max((holding.seen_at for holding in holdings if holding.seen_at), default=None)
    return until


def _is_earning(name: str) -> bool:
    return split_suffix(name)[1] == ".F"


def _difference(
    account: Account,
    asset: str,
    holdings: list[_Holding],
    ledgers: dict[str, _Ledger],
    at: datetime,
) -> tuple[Decimal, Decimal] | None:
    """The ledger's total and Kraken's, if they differ."""
    known = {name: (last, nearby) for name, (last, nearby) in ledgers.items() if last is not None}
    if not known:
        return None
    # Where only the plain or only the earning part has a ledger, that ledger may or may not include
    # the other part.
    parts_known = {_is_earning(name) for name in known}
    covered = sum(
        (one.balance for one in holdings if _is_earning(one.name) in parts_known),
        Decimal(0),
    )
    balances = [covered, sum((one.balance for one in holdings), Decimal(0))]
    choices = [
        [figure for figure in {last, *nearby} if figure is not None]
        for last, nearby in known.values()
    ]
    reached = {sum(choice) for choice in product(*choices)}
    if reached.intersection(balances):
        return None
    held_back, nearby_held_back = being_withdrawn(account, asset, at)
    if reached.intersection(
        balance + held for balance in balances for held in {held_back, *nearby_held_back}
    ):
        return None
    ledger = sum(last for last, _ in known.values()) - held_back
    return ledger, min(balances, key=lambda balance: abs(balance - ledger))


def being_withdrawn(account: Account, asset: str, at: datetime) -> tuple[Decimal, set[Decimal]]:
    """The amount that had left the balance at that time, but had not yet reached the ledger.

    Its other totals within the clock skew are given too. A withdrawal may have finished since. If
    the ledger booked it later, it was pending then, whenever we saw it finish.
    """
    entries = account.ledger_entries.counted().filter(refid=OuterRef("refid")).order_by("time")
    begun = latest_movements(account).filter(
        kind="withdrawal",
        asset__in=funds_names(asset),
        time__lte=at + SKEW,
    )
    begun = begun.annotate(booked_at=Subquery(entries.values("time")[:1]))
    unbooked = Q(booked_at=None) & (Q(status="pending") | Q(seen_at__gt=at))
    pending = list(
        begun.filter(unbooked | Q(booked_at__gt=at - SKEW)).values_list(
            "amount",
            "fee",
            "booked_at",
        ),
    )

    def total(moment: datetime) -> Decimal:
        sizes = (
            fee - amount
            for amount, fee, booked_at in pending
            if booked_at is None or booked_at > moment
        )
        return sum(sizes, Decimal(0))

    endings = [booked_at for _, _, booked_at in pending if booked_at and booked_at <= at + SKEW]
    return total(at), {total(moment) for moment in (at - SKEW, *endings)}


def _ledger_balances(chain: Chain, at: datetime) -> _Ledger:
    """The ledger's balance at a time, and the others that it had within the clocks' skew."""
    last, nearby = None, set()
    for before, step in in_chain_order(steps_of(chain, anchor_before(chain, at - SKEW), at + SKEW)):
        if step.time <= at:
            last = step.after
        if step.time >= at - SKEW:
            nearby |= {step.before if before is None else before, step.after}
    return last, nearby


def _mismatch(
    context: Context,
    wallet: str,
    asset: str,
    ledger: Decimal,
    balance: Decimal,
    at: datetime,
) -> Finding:
    subject = f"{asset} in {wallet}"
    # The grace runs from when this difference first showed, or a busy asset would never reach the
    # end of it.
    standing = context.account.breaks.filter(
        found_by="balances",
        subject=subject,
        present=True,
        difference=balance - ledger,
    ).first()
    return Finding(
        kind=Kind.BALANCE_MISMATCH,
        subject=subject,
        asset=asset,
        difference=balance - ledger,
        refs=[],
        summary=(
            f"Kraken shows {plain(balance)} {asset} in {wallet},"
            f" but the ledger comes to {plain(ledger)}."
        ),
        sides=("Ledger, less pending withdrawals", "Kraken's balance"),
        figures=[("balance", ledger, balance)],
        occurred_at=standing.occurred_at if standing else at,
        awaits=Source.LEDGER,
        drifts=True,
    )
