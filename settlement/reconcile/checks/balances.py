"""Kraken's balances against the ledger's last, at a moment that both have reached."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from decimal import Decimal

from django.db.models import Exists, OuterRef, Q

from accounts.models import Account
from kraken_gateway.names import split_suffix
from kraken_gateway.records import MAIN_WALLET
from settlement.db import fetch, plain
from settlement.mirror.balances import standing_balances
from settlement.mirror.feeds import wallet_name
from settlement.mirror.models import Chain, Source
from settlement.mirror.movements import latest_movements
from settlement.reconcile.checks.chain import LATEST, anchor_before, steps_of
from settlement.reconcile.findings import Context, Finding, Outcome
from settlement.reconcile.models import Kind
from settlement.reconcile.ordering import in_chain_order

SKEW = timedelta(seconds=10)  # a balance has no timestamp, and our clock is not Kraken's


def check(context: Context) -> Outcome | None:
    polled = context.completeness.polled
    if context.completeness.final and context.given(Source.LEDGER, Source.BALANCES):
        return Outcome(_mismatches(context, LATEST, whole_history=False))
    if Source.LEDGER not in polled or Source.BALANCES not in polled:
        return None
    start, ledger_until = polled[Source.LEDGER]
    return Outcome(_mismatches(context, min(ledger_until, polled[Source.BALANCES][1]), whole_history=start is None))


def _mismatches(context: Context, until: datetime, *, whole_history: bool) -> Iterator[Finding]:
    account = context.account
    feeds = account.feeds.filter(source=Source.BALANCES, refusal="")
    standing = list(standing_balances(account).values_list("pk", flat=True))
    # A balance that has moved since is compared as of when it was seen; one that has not, as of now.
    rows = fetch(
        """WITH held AS (
            SELECT wallet, asset FROM mirror_balance WHERE id = ANY(%(standing)s)
            UNION SELECT wallet, asset FROM mirror_chain WHERE account_id = %(account)s AND wallet = ANY(%(wallets)s)
        ) SELECT wallet, asset, coalesce(kraken.balance, 0), CASE WHEN later IS NULL THEN %(until)s ELSE seen_at END
        FROM held LEFT JOIN LATERAL (
            SELECT balance, seen_at FROM mirror_balance WHERE account_id = %(account)s AND wallet = held.wallet
            AND asset = held.asset AND seen_at <= %(until)s ORDER BY id DESC LIMIT 1
        ) kraken ON true LEFT JOIN LATERAL (
            SELECT true FROM mirror_balance WHERE id = ANY(%(standing)s) AND wallet = held.wallet
            AND asset = held.asset AND seen_at > %(until)s
        ) moved (later) ON true WHERE wallet = ANY(%(wallets)s) AND (later IS NULL OR seen_at IS NOT NULL)""",
        {
            "account": account.pk,
            "until": until,
            "wallets": [MAIN_WALLET, *map(wallet_name, feeds)],
            "standing": standing,
        },
    )
    chains = {(chain.wallet, chain.asset): chain for chain in account.chains.all()}
    for wallet, asset, balance, at in rows:
        if chain := chains.get((wallet, asset)):
            last, nearby = _ledger_balances(chain, at)
        elif whole_history and not split_suffix(asset)[1]:  # an export books suffixed assets under another name
            last, nearby = Decimal(0), set()
        else:
            continue
        if last is None or balance in {last, *nearby}:
            continue
        held_back = _being_withdrawn(account, asset, at)
        if balance + held_back not in {last, *nearby}:
            yield _mismatch(context, wallet, asset, last - held_back, balance, min(at, context.now))


def _being_withdrawn(account: Account, asset: str, at: datetime) -> Decimal:
    """What had left the balance at that time, but not yet reached the ledger. It may have finished since."""
    booked = account.ledger_entries.filter(refid=OuterRef("refid"), time__lte=at)
    begun = latest_movements(account).filter(kind="withdrawal", asset=asset, time__lte=at + SKEW)
    pending = begun.filter(Q(status="pending") | Q(seen_at__gt=at), ~Exists(booked))
    return sum((movement.fee - movement.amount for movement in pending), Decimal(0))


def _ledger_balances(chain: Chain, at: datetime) -> tuple[Decimal | None, set[Decimal | None]]:
    """The ledger's balance at a time, and the others that it had within the clocks' skew."""
    last, nearby = None, set()
    for before, step in in_chain_order(steps_of(chain, anchor_before(chain, at - SKEW), at + SKEW)):
        if step.time <= at:
            last = step.after
        if step.time >= at - SKEW:
            nearby |= {step.before if before is None else before, step.after}
    return last, nearby


def _mismatch(context: Context, wallet: str, asset: str, ledger: Decimal, balance: Decimal, at: datetime) -> Finding:
    subject = f"{asset} in {wallet}"
    # The grace runs from when this difference first showed, or a busy asset would never reach the end of it.
    standing = context.account.breaks.filter(
        found_by="balances", subject=subject, present=True, difference=balance - ledger
    ).first()
    return Finding(
        kind=Kind.BALANCE_MISMATCH,
        subject=subject,
        asset=asset,
        difference=balance - ledger,
        refs=[],
        summary=f"Kraken shows {plain(balance)} {asset} in {wallet}, but the ledger comes to {plain(ledger)}.",
        sides=("Ledger, less pending withdrawals", "Kraken's balance"),
        figures=[("balance", ledger, balance)],
        occurred_at=standing.occurred_at if standing else at,
        awaits=Source.LEDGER,
        drifts=True,
    )
