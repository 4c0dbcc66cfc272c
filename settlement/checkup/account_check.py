from accounts.access import Actor
from accounts.models import Account, Role
from settlement.checkup.assumptions import check_assumptions
from settlement.checkup.connection import check_connection
from settlement.checkup.verdicts import Verdict


def check_account(*, actor: Actor, account: Account) -> list[Verdict]:
    """Calls Kraken, so never within a transaction."""
    actor.require(Role.OPERATOR, account)
    return [*check_connection(account), *check_assumptions(account)]
