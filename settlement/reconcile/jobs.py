from datetime import timedelta

from django.utils import timezone

from accounts.models import Account
from settlement.jobs.registry import job
from settlement.mirror.models import Source
from settlement.reconcile.breaks.store import look_again
from settlement.reconcile.models import Break
from settlement.reconcile.run import reconcile


@job("reconcile.run", queue="checks", every_seconds=10)
def run_checks(account: Account) -> None:
    reconcile(account)


@job("reconcile.look_again", queue="polling", every_seconds=900)
def keep_looking(account: Account) -> None:
    """A row can appear at Kraken long after its break opened.

    The stream is left alone: it looks back by itself.
    """
    opened = account.breaks.filter(status=Break.Status.OPEN).exclude(awaits=Source.PRIME_TRADES)
    look_again(account, opened, since=timezone.now() - timedelta(days=1))
