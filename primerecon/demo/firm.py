"""The demo firm's people and accounts, and the trading that goes on while it runs."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from random import Random
from zoneinfo import ZoneInfo

from django.utils import timezone

from accounts.access import SERVICE, Actor
from accounts.models import Account, Role
from accounts.people import add_user
from kraken_gateway.sandbox import Firm, Sandbox
from kraken_gateway.signing import ApiKey
from primerecon.demo import desks
from primerecon.demo.books import books_of
from primerecon.runtime import Failure
from primerecon.runtime.supervisor import Pause
from settlement.imports.uploads import upload_file
from settlement.instructions.controls import approve_controls, change_controls
from settlement.instructions.requests import request_payment
from settlement.instructions.schedules import set_schedule
from settlement.jobs.models import Job
from settlement.mirror.accounts import connect_account
from settlement.mirror.models import Change, KeyState, Source

MIRROR_WITHIN_SECONDS = 120
TRADE_EVERY_SECONDS = 12
_ZONES = (
    "America/New_York",
    "America/Vancouver",
    "Europe/London",
    "Asia/Dubai",
    "Asia/Singapore",
    "Australia/Sydney",
)
_POLICY = {
    "orders": {"max_value": "250000", "max_price_distance_percent": "3"},
    "transfers": {"max_value": "500000"},
}
_NEEDED = {Source.PRIME_TRADES, Source.SPOT_TRADES, Source.LEDGER, Source.BALANCES, Source.BATCHES}


def _cut_off_after(now: datetime) -> datetime:
    """A cut-off that is hours away, so that the first batch is the visitor's to create.

    It is set in a city where that time is in the afternoon.
    """
    later = now + timedelta(hours=4)
    local = min(
        (later.astimezone(ZoneInfo(zone)) for zone in _ZONES),
        key=lambda at: abs(at.hour - 16),
    )
    return local.replace(minute=0, second=0, microsecond=0)


class Demo:
    TOUR = (
        "Main desk is clean: as operator, create a batch and request its legs;"
        " as approver, approve them.\n"
        "Treasury has a payment to approve, a shortfall, an overstated leg"
        " and other planted breaks."
    )

    def __init__(self, sandbox: Sandbox, password: str) -> None:
        self._dice, now = Random(7), timezone.now()
        self.people = {
            role: Actor(add_user(actor=SERVICE, name=role, role=role, password=password))
            for role in (
                Role.OPERATOR.value,
                Role.APPROVER.value,
                Role.ADMIN.value,
                Role.VIEWER.value,
            )
        }
        self._desks = {
            self._connect(slug, name, firm): firm
            for slug, name, firm in (
                ("main", "Main desk", desks.main_desk(sandbox, self._dice, now)),
                ("treasury", "Treasury", desks.treasury(sandbox, self._dice, now)),
            )
        }

    @contextmanager
    def open_for_business(self, pause: Pause) -> Iterator[None]:
        """Call once the workers run. Returns when they have mirrored the firm's past."""
        self._await_mirror(pause)
        _, treasury = self._desks
        for account, firm in self._desks.items():
            books = books_of(firm, with_faults=account == treasury)
            upload_file(
                actor=self.people[Role.OPERATOR],
                account=account,
                file=books,
                name="blotter.csv",
            )
        self._await_mirror(pause)
        batch = treasury.batches.latest("created_at")
        request_payment(
            actor=self.people[Role.OPERATOR],
            account=treasury,
            batch_id=batch.kraken_id,
            asset="USD",
        )
        stopped = threading.Event()
        trader = threading.Thread(target=self._keep_trading, args=[stopped], daemon=True)
        trader.start()
        try:
            yield
        finally:
            stopped.set()
            trader.join()

    def _connect(self, slug: str, name: str, firm: Firm) -> Account:
        keys = {purpose: ApiKey(**key) for purpose, key in firm.credentials.items()}
        admin = self.people[Role.ADMIN]
        account = connect_account(
            actor=admin,
            slug=slug,
            name=name,
            mode="live",
            tier="pro",
            credentials=keys,
        )
        # Turning on orders and transfers takes two: the host proposes it, and the admin approves.
        approve_controls(
            actor=admin,
            version=change_controls(actor=SERVICE, account=account, policy=_POLICY),
        )
        cut_off = _cut_off_after(timezone.now())
        calendar = {
            "cut_offs": [cut_off.time()],
            "time_zone": str(cut_off.tzinfo),
            "weekdays": list(range(1, 8)),
        }
        set_schedule(actor=admin, account=account, asset_kind="currency", **calendar)
        return account

    def _await_mirror(self, pause: Pause) -> None:
        """Wait for the mirror to read the history, with the call budget waived meanwhile.

        Within Kraken's call budget, weeks of history would take a minute.
        """
        for firm in self._desks.values():
            firm.behave(rate_limits=False)
        deadline = time.monotonic() + MIRROR_WITHIN_SECONDS
        while not self._mirrored():
            if time.monotonic() > deadline:
                raise Failure(
                    "The workers did not mirror the demo firm in time. Their messages are above.",
                )
            KeyState.objects.update(spent=0)
            Job.objects.filter(succeeded_at=None, failures=0).update(due_at=timezone.now())
            pause(0.2)
        for firm in self._desks.values():
            firm.behave(rate_limits=True)

    def _mirrored(self) -> bool:
        runs = [account.runs.order_by("id").last() for account in self._desks]
        return (
            all(run and _NEEDED.issubset(run.sources) for run in runs)
            and not Change.objects.exists()
        )

    def _keep_trading(self, stopped: threading.Event) -> None:
        while not stopped.wait(TRADE_EVERY_SECONDS):
            for firm in self._desks.values():
                symbol = self._dice.choice(list(desks.PRICES))
                side = self._dice.choice(["buy", "sell"])
                desks.trade(firm, self._dice, symbol, side, 3000)
