from django.utils import timezone

from accounts.access import Actor
from accounts.models import Account, Role
from settlement.account_check.assumptions import check_assumptions
from settlement.account_check.connection import check_connection
from settlement.account_check.results import CheckResult, all_passed, summarise


def check_account(*, actor: Actor, account: Account) -> list[CheckResult]:
    """Calls Kraken, so never within a transaction.

    The summary is kept for the page on which the account goes live.
    """
    actor.require(Role.OPERATOR, account)
    verdicts = [*check_connection(account), *check_assumptions(account)]
    account.last_check = {
        "at": timezone.now().isoformat(),
        "all_passed": all_passed(verdicts),
        "summary": summarise(verdicts),
        "findings": [
            {"name": verdict.name, "status": verdict.status, "message": verdict.message}
            for verdict in verdicts
            if verdict.status != "ok"
        ],
    }
    account.save(update_fields=["last_check"])
    return verdicts
