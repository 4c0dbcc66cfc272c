"""Opening a day: an empty database, a sandbox with the firm in it, and the firm's account in the
service.
"""

import logging
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from types import SimpleNamespace
from unittest.mock import patch

import time_machine
from django.test import override_settings

from accounts.access import SERVICE
from kraken_gateway.sandbox import Sandbox
from kraken_gateway.signing import ApiKey
from settlement.jobs.models import Job
from settlement.jobs.runner import run_job
from settlement.mirror.accounts import connect_account
from tests.emptying import empty_every_table
from tests.simulation.auditor.facts import GRACE_SECONDS
from tests.simulation.clock import START, Clock
from tests.simulation.stage import Stage


@contextmanager
def staged(plan):
    """A sandbox costs a thread and a socket.

    Each day has its own, since its ids follow from all that it has done.
    """
    with ExitStack() as stack:
        clock = Clock(stack.enter_context(time_machine.travel(START, tick=False)))
        sandbox = stack.enter_context(Sandbox(seed=plan.seed, clock=clock.true_time))
        stack.enter_context(_pointed_at(sandbox))
        stack.enter_context(
            patch.object(logging.getLogger("settlement.jobs.runner"), "disabled", True),
        )
        sleeper = stack.enter_context(
            patch("settlement.mirror.key_lease.time", SimpleNamespace(sleep=clock.advance)),
        )
        empty_every_table()
        firm = _open_firm(sandbox, plan)
        other_firm = _open_other_firm(sandbox) if plan.random_acts or plan.scheme else None
        keys = {purpose: ApiKey(**firm.credentials[purpose]) for purpose in ("rest", "prime_ws")}
        account = connect_account(
            actor=SERVICE,
            slug="firm",
            name="Firm",
            mode="live",
            tier="pro",
            credentials=keys,
        )
        run_job(Job.objects.get(kind="mirror.reference").pk)
        stage = Stage(plan, clock, firm, other_firm, account)
        sleeper.sleep = stage.sleep
        for feature in ("credit_line", "earning"):
            if getattr(plan, feature):
                stage.count(f"day with {feature.replace('_', ' ')}")
        yield stage


def _pointed_at(sandbox):
    return override_settings(
        KRAKEN_REST_URL=sandbox.rest_url,
        KRAKEN_PRIME_WS_URL=sandbox.prime_ws_url,
        KRAKEN_WS_URL=sandbox.ws_url,
        KRAKEN_FUTURES_URL=sandbox.futures_url,
        REDIS_URL="",
        GRACE_SECONDS=GRACE_SECONDS,
        STREAM_SESSION_SECONDS=0,  # the stream's job returns once it has caught up
        # the real one is slow on purpose
        PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],
    )


def _open_firm(sandbox, plan):
    opened_at = START - timedelta(days=5)
    dollars = 1000 if plan.funded_after else 2_000_000
    shares = {"AAPLx": "500"} if plan.tokenized else {}
    firm = sandbox.add_firm(
        balances={"USD": dollars, "BTC": "20", "ETH": "200", **shares},
        opened_at=opened_at,
        locks_legs=plan.locks_legs,
        stream_page_size=plan.stream_page_size,
        confirm_delay_seconds=None if plan.confirm_seconds else 0,
        transfer_delay_seconds=None if plan.transfer_seconds else 0,
        complete_delay_seconds=None if plan.complete_seconds else 0,
    )
    for hours in range(plan.old_entries):
        firm.deposit("USD", "1.25", at=opened_at + timedelta(hours=hours + 1))
    if plan.credit_line:
        firm.grant_credit("USD", "5000000")
    if plan.earning:
        firm.auto_earn("USD", dollars - 500, booked=plan.earning == "booked")
    return firm


def _open_other_firm(sandbox):
    """A firm with a leg that is ready to be paid, for whoever pastes its keys."""
    other = sandbox.add_firm("other", locks_legs=False)
    other.prime_trade("BTC-USD", "buy", quantity="0.7")
    other.create_batch()
    return other
