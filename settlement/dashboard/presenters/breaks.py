"""What several pages show about breaks."""

from django.db.models import Q, QuerySet

from accounts.models import Account, Role, User
from settlement.reconcile.models import (
    Break,
)

MAX_BREAKS_SHOWN = 20


def operators(account: Account) -> list[str]:
    """The usernames of the people to whom a break can be assigned."""
    roles = Role.values[Role.values.index(Role.OPERATOR) :]
    able = User.objects.filter(
        Q(role__in=roles) | Q(grants__account=account, grants__role__in=roles),
        is_active=True,
    )
    return list(able.order_by("username").values_list("username", flat=True).distinct())


def open_breaks_about(accounts: list[Account], record_id: str) -> QuerySet[Break]:
    """The open breaks that involve a record."""
    found = Break.objects.filter(
        account__in=accounts,
        status=Break.Status.OPEN,
        refs__contains=[record_id],
    )
    return found.select_related("account").order_by("-id")[:MAX_BREAKS_SHOWN]
