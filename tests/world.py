"""The service and a practice Kraken in one process, on a clock that the test moves."""

from datetime import timedelta

from django.utils import timezone

from accounts.access import SERVICE, Actor
from accounts.models import User
from accounts.people import add_user
from kraken_gateway import errors
from kraken_gateway.signing import ApiKey
from settlement.batches.models import Leg
from settlement.db import fetch
from settlement.instructions.blockers import Readiness
from settlement.instructions.controls import approve_controls, change_controls
from settlement.instructions.decisions import approve
from settlement.instructions.requests import request_batch, request_payment
from settlement.jobs.registry import kinds
from settlement.jobs.runner import run_job
from settlement.mirror.accounts import connect_account
from settlement.mirror.models import Asset

SETTLE = "SettlePrimeSettlementBatchAsset"
CREATE = "CreatePrimeSettlementBatch"
GET = "GetPrimeSettlementBatch"
# Sources before the checks that read them; any other job follows.
FIRST = [
    "mirror.reference",
    "mirror.key",
    "mirror.prime",
    "mirror.balances",
    "mirror.ledger",
    "mirror.spot_trades",
    "mirror.deposits",
    "mirror.withdrawals",
    "batches.list",
    "batches.follow",
    "reconcile.run",
    "instructions.run",
]
SETTLING = [
    "mirror.prime",
    "mirror.balances",
    "mirror.ledger",
    "batches.list",
    "batches.follow",
    "reconcile.run",
    "instructions.run",
    "instructions.autopay",
]
_ITS = "WHERE kind = %(kind)s AND (account_id = %(account)s OR account_id IS NULL)"
_OUTCOME = (
    "due_at, error, (SELECT paused_reason FROM accounts_account WHERE id = %(account)s),"
    " succeeded_at, failures"
)


def person(name, role=None):
    """Someone named after their role, unless a role is given."""
    user = User.objects.filter(username=name).first()
    return Actor(user or add_user(actor=SERVICE, name=name, role=name if role is None else role))


class World:
    def __init__(
        self,
        sandbox,
        clock,
        slug="firm",
        mode="live",
        tier="pro",
        balances=None,
        **behaviour,
    ):
        self.sandbox, self.clock = sandbox, clock
        self.firm = sandbox.add_firm(
            slug,
            tier,
            balances=balances or {"USD": "1000000", "BTC": "10"},
            **behaviour,
        )
        keys = {purpose: ApiKey(**key) for purpose, key in self.firm.credentials.items()}
        self.account = connect_account(
            actor=SERVICE,
            slug=slug,
            name=slug,
            mode=mode,
            tier=tier,
            credentials=keys,
        )
        self.operator, self.approver, self.admin = (
            person("operator"),
            person("approver"),
            person("admin"),
        )

    def run(self, *names):
        """Run each job to its end, waiting out the call budget.

        Kraken may fail it; a bug of ours fails the test.
        """
        for name in names:
            mine = {"kind": name, "account": self.account.pk, "now": timezone.now()}
            [(pk, *before)] = fetch(
                f"UPDATE jobs_job SET due_at = %(now)s {_ITS} RETURNING id, succeeded_at, failures",
                mine,
            )
            for _ in range(200):
                run_job(pk)
                [(due_at, error, paused, *after)] = fetch(
                    f"SELECT {_OUTCOME} FROM jobs_job {_ITS}",
                    mine,
                )
                if after != before or paused:
                    break
                self.clock.shift(max(due_at - timezone.now(), timedelta()))
            else:
                raise AssertionError(f"{name} is postponed for ever")
            assert not error or hasattr(errors, error.split(":")[0]), f"{name}: {error}"
        self.account.refresh_from_db()

    def sync(self):
        """Run every job once."""
        self.run(*FIRST, *(name for name in kinds() if name not in FIRST))

    def wait(self, seconds):
        self.clock.shift(seconds)
        self.sync()

    def catch_up(self, seconds=0):
        """As `wait`, with only the jobs that settle a batch. It costs a third as much."""
        self.clock.shift(seconds)
        self.run(*SETTLING)

    def set_controls(self, **changes):
        """Change the policy or the terms, with a second admin where that is needed."""
        version = change_controls(actor=self.admin, account=self.account, **changes)
        if version.state == "proposed":
            version = approve_controls(actor=person("second", "admin"), version=version)
        self.account.refresh_from_db()
        return version

    def open_batch(self, asset_kind="currency"):
        """Create a batch of the trades so far through the service, and mirror it."""
        if not Asset.objects.exists():
            self.run("mirror.reference")
        instruction = request_batch(
            actor=self.operator,
            account=self.account,
            asset_kind=asset_kind,
        )
        self.run("instructions.run")
        self.catch_up(1)
        instruction.refresh_from_db()
        return self.account.batches.get(kraken_id=instruction.result["batch"])

    def request(self, batch, asset, **options):
        return request_payment(
            actor=self.operator,
            account=self.account,
            batch_id=batch.kraken_id,
            asset=asset,
            **options,
        )

    def approved(self, batch, asset, **options):
        return approve(actor=self.approver, instruction=self.request(batch, asset, **options))

    def pay(self, batch, asset, **options):
        """Request, approve and send."""
        instruction = self.approved(batch, asset, **options)
        self.run("instructions.run")
        instruction.refresh_from_db()
        return instruction

    def leg(self, batch, asset):
        return Leg.objects.get(batch=batch, asset=asset)

    def blockers(self, batch, asset):
        self.account.refresh_from_db()
        return [
            blocker.code for blocker in Readiness(self.account).blockers(self.leg(batch, asset))
        ]

    def breaks(self, status="open"):
        found = self.account.breaks.filter(status=status).order_by("kind", "asset")
        return [(one.kind, one.asset, one.difference) for one in found]

    def events(self, type):
        return list(self.account.events.filter(type=type).order_by("id"))

    def calls(self, endpoint):
        return [call for call in self.firm.calls if call.endpoint == endpoint]
