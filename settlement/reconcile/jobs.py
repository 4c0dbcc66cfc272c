from accounts.models import Account
from settlement.jobs.registry import job
from settlement.reconcile.running import reconcile


@job("reconcile.run", queue="bulk", every_seconds=10)
def run_checks(account: Account) -> None:
    reconcile(account)
