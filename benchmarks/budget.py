"""How much of a key's call budget a paged backfill uses.

The clock jumps wherever the service would wait.
"""

from datetime import timedelta
from types import SimpleNamespace
from unittest.mock import patch

import time_machine
from django.test import override_settings
from django.utils import timezone

from accounts.access import SERVICE
from accounts.models import Account
from benchmarks.children import WrongAnswer, expect
from benchmarks.report import verdict
from kraken_gateway.sandbox import ALL_PERMISSIONS, Firm, Sandbox
from kraken_gateway.sandbox.model.keys import TIERS
from kraken_gateway.sandbox.wire.spot_http import PRIVATE
from kraken_gateway.signing import ApiKey
from settlement.jobs.models import Job
from settlement.jobs.runner import run_job
from settlement.mirror.accounts import connect_account
from settlement.mirror.models import Source

TRADES = 1000
LEAST_SHARE = 0.9
MAX_JOBS = 5000
# The tier, what Kraken charges for a page of history, and what the service is set to reckon with.
CASES = (("starter", 4, 4), ("intermediate", 4, 4), ("pro", 4, 4), ("pro", 2, 2), ("pro", 2, 4))


def backfills() -> list[list[object]]:
    with (
        time_machine.travel(timezone.now()) as clock,
        patch("settlement.mirror.key_lease.time", SimpleNamespace(sleep=clock.shift)),
        Sandbox() as sandbox,
        override_settings(KRAKEN_REST_URL=sandbox.rest_url),
    ):
        return [_backfill(sandbox, clock, *case) for case in CASES]


def _backfill(
    sandbox: Sandbox,
    clock: time_machine.Traveller,
    tier: str,
    charged: int,
    reckoned: int,
) -> list[object]:
    slug, start = f"{tier}-{charged}-{reckoned}", timezone.now() - timedelta(days=100)
    firm = sandbox.add_firm(slug, tier, opened_at=start, history_call_cost=charged)
    for hour in range(1, TRADES + 1):
        firm.spot_trade(
            "ETH-USD",
            "buy",
            "0.01",
            "2500",
            fee="0.06",
            at=start + timedelta(hours=hour),
        )
    key = ApiKey(**firm.add_key(ALL_PERMISSIONS - {"export-data"}))  # or one export would do it all
    account = connect_account(
        actor=SERVICE,
        slug=slug,
        name=slug,
        tier=tier,
        credentials={"rest": key},
    )
    with override_settings(HISTORY_CALL_COST=reckoned):
        _work_until_mirrored(account, clock)
    expect(
        "rows mirrored",
        (account.trades.count(), account.ledger_entries.count()),
        (TRADES, len(firm.ledger)),
    )
    refused = sum("Rate limit" in (call.error or "") for call in firm.calls)
    elapsed, share = _share_used(firm, tier, charged)
    met = verdict(share >= LEAST_SHARE and not refused)
    return [
        tier,
        charged,
        reckoned,
        len(firm.calls),
        f"{elapsed:.0f} s",
        f"{share:.1%}",
        refused,
        met,
    ]


def _work_until_mirrored(account: Account, clock: time_machine.Traveller) -> None:
    """All of the account's jobs run as they fall due, so the backfill shares its key with the usual
    polling.
    """
    jobs = account.jobs.all() | Job.objects.filter(kind="mirror.reference")
    for _ in range(MAX_JOBS):
        if not account.feeds.filter(
            source__in=[Source.LEDGER, Source.SPOT_TRADES],
            complete_until=None,
        ).exists():
            return
        job = jobs.earliest("due_at", "id")
        clock.shift(max(job.due_at - timezone.now(), timedelta()))
        run_job(job.pk)
    raise WrongAnswer(f"the backfill did not finish in {MAX_JOBS} jobs")


def _share_used(firm: Firm, tier: str, history_cost: int) -> tuple[float, float]:
    """By the practice Kraken's own record and prices.

    The budget is the full counter, plus all that decays.
    """
    costs = (PRIVATE[call.endpoint].cost for call in firm.calls)
    spent = sum(history_cost if cost is None else cost for cost in costs)
    (cap, decay), elapsed = TIERS[tier], firm.calls[-1].time - firm.calls[0].time
    return float(elapsed), float(spent / (cap + decay * elapsed))
