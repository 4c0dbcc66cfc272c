"""The firm's chart of accounts, as far as the journal needs it."""

from collections.abc import Iterable
from typing import NamedTuple

from django.db import transaction

from accounts import audit
from accounts.access import Actor
from accounts.errors import BadInput
from accounts.locks import Lock, lock
from accounts.models import Account, Role
from settlement.mirror.reference import names_for
from settlement.reports.models import AccountCode

LONGEST_CODE = 100
DEFAULTS = {
    "wallet": "1100",
    "settlement": "1200",
    "differences": "1900",
    "fees_payable": "2100",
    "trading": "4000",
    "fees": "6100",
    "rounding": "6900",
}


class Code(NamedTuple):
    role: str
    asset: str
    code: str


class Chart:
    def __init__(self, account: Account) -> None:
        stored = {(row.role, row.asset): row.code for row in account.account_codes.all()}
        self._codes = {(role, ""): code for role, code in DEFAULTS.items()} | stored

    def code(self, role: str, asset: str) -> str:
        return self._codes.get((role, asset)) or self._codes[role, ""]

    @property
    def codes(self) -> list[Code]:
        return [Code(role, asset, code) for (role, asset), code in sorted(self._codes.items())]


@transaction.atomic
def set_codes(*, actor: Actor, account: Account, codes: Iterable[Code]) -> Chart:
    """Replace all of the account's codes. A role that is left out goes back to its default."""
    actor.require(Role.ADMIN, account)
    names, rows = names_for(account), {}
    for role, spelling, code in codes:
        asset = names.asset(spelling)
        if role not in DEFAULTS:
            raise BadInput(
                "invalid_code",
                f"There is no role {role}. Known: {', '.join(DEFAULTS)}.",
            )
        if not (code.strip() and code.isprintable() and len(code) <= LONGEST_CODE):
            raise BadInput(
                "invalid_code",
                f"The code for {role} must be 1 to {LONGEST_CODE} printable characters.",
            )
        if (role, asset) in rows:
            raise BadInput(
                "invalid_code",
                f"The code for {role} in {asset or 'any asset'} is given twice.",
            )
        rows[role, asset] = AccountCode(account=account, role=role, asset=asset, code=code)
    lock(account, Lock.ACCOUNT_CODES)
    before = Chart(account)
    account.account_codes.all().delete()
    AccountCode.objects.bulk_create(rows.values())
    after = Chart(account)
    audit.record(
        "account_codes.changed",
        actor=actor,
        account=account,
        subject=f"account:{account}",
        before={"codes": [code._asdict() for code in before.codes]},
        after={"codes": [code._asdict() for code in after.codes]},
    )
    return after
