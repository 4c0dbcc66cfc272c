"""Who is acting, and what they may do.

Use cases check this themselves, so no door can forget to.
"""

from dataclasses import dataclass
from functools import cached_property

from django.db.models import QuerySet

from accounts.errors import Forbidden
from accounts.models import Account, Role, Token, User


def rank(role: str) -> int:
    return Role.values.index(role) if role else -1


@dataclass(frozen=True)
class Actor:
    """A person, in the browser or by token.

    With no user, the service itself or its host's command line.
    """

    user: User | None
    ceiling: str = Role.ADMIN
    token: Token | None = None

    @property
    def name(self) -> str:
        return self.user.username if self.user else ""

    def role(self, account: Account | None = None) -> str:
        """The role on this account; with none given, the role that holds on all of them."""
        if self.user is None:
            return self.ceiling
        if not self.user.is_active:
            return ""
        granted = self._grants.get(account.pk, "") if account else ""
        return min(max(self.user.role, granted, key=rank), self.ceiling, key=rank)

    def may(self, role: str, account: Account | None = None) -> bool:
        return rank(self.role(account)) >= rank(role)

    def require(self, role: str, account: Account | None = None) -> None:
        if not self.may(role, account):
            raise Forbidden("permission_denied", f"This needs the {role} role.")

    def in_person(self) -> User:
        """The person, for what only their own session may do."""
        if self.user is None or self.token:
            raise Forbidden("not_by_token", "This is done in the browser, signed in.")
        return self.user

    def accounts(self) -> QuerySet[Account]:
        accounts = Account.objects.order_by("slug")
        return accounts if self.role() else accounts.filter(pk__in=self._grants)

    @cached_property
    def _grants(self) -> dict[int, str]:
        return (
            dict(self.user.grants.values_list("account_id", "role"))
            if self.user and self.user.is_active
            else {}
        )


SERVICE = Actor(None)
