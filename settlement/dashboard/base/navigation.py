"""The sidebar and the account switcher."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any

from django.db.models import QuerySet
from django.urls import reverse

from accounts.models import Account, Role
from settlement.dashboard.base.views import Visit
from settlement.dashboard.pages import modules
from settlement.mirror.lockouts import current_lockout, describe

MAX_COUNTED = 99
_SECTIONS = {0: "", 20: "Settle", 50: "Reconcile", 90: "Manage"}


@dataclass(frozen=True)
class Entry:
    label: str
    url_name: str
    icon: str
    order: int  # from 20 under Settle, from 50 under Reconcile, from 90 under Manage
    per_account: bool = True  # its route takes the account's slug
    role: str = Role.VIEWER
    # counted beside the label
    waiting: Callable[[Visit, Account | None], Sequence[QuerySet[Any]]] | None = None

    @property
    def section(self) -> str:
        return _SECTIONS[max(start for start in _SECTIONS if start <= self.order)]


@dataclass(frozen=True)
class Link:
    entry: Entry
    url: str
    current: bool
    count: str


def count_up_to(*lists: QuerySet[Any], most: int = MAX_COUNTED) -> str:
    """Stops counting early, so that it costs the same at any size. Empty for none."""
    first, *rest = (rows.order_by().values_list("pk") for rows in lists)
    count = len(first.union(*rest, all=True)[: most + 1])
    return f"{most:,}+" if count > most else f"{count:,}" if count else ""


class Shell:
    """What the base layout shows around a page."""

    def __init__(self, visit: Visit) -> None:
        self.visit = visit
        slug = visit.slug or visit.request.session.get("account")
        self.account = next(
            (one for one in visit.accounts if one.slug == slug),
            next(iter(visit.accounts), None),
        )
        self.role = visit.actor.role(self.account)
        self.concerned = [visit.account] if visit.slug else visit.accounts  # whose banners show
        entries = (entry for module in modules() for entry in getattr(module, "navigation", ()))
        self.links = [
            self._link(entry)
            for entry in sorted(entries, key=lambda one: one.order)
            if self._offers(entry)
        ]

    def sections(self) -> list[tuple[str, list[Link]]]:
        return [
            (name, list(links))
            for name, links in groupby(self.links, key=lambda link: link.entry.section)
        ]

    def switches(self) -> list[tuple[Account, str]]:
        """Each account, with the address of the same list there."""
        name = next(
            (link.entry.url_name for link in self.links if link.current and link.entry.per_account),
            "batches",
        )
        return [(account, reverse(name, args=[account.slug])) for account in self.visit.accounts]

    def may_halt(self) -> bool:
        return bool(self.account and self.visit.actor.may(Role.OPERATOR, self.account))

    @cached_property
    def lockout(self) -> str:
        lockout = current_lockout()
        return describe(lockout) if lockout else ""

    def observing(self) -> list[Account]:
        return [account for account in self.concerned if account.mode != Account.Mode.LIVE]

    def _offers(self, entry: Entry) -> bool:
        if entry.per_account:
            return self.account is not None and self.visit.actor.may(entry.role, self.account)
        return entry.role == Role.VIEWER or self.visit.actor.may(entry.role)

    def _link(self, entry: Entry) -> Link:
        url = reverse(
            entry.url_name,
            args=[self.account.slug] if entry.per_account and self.account else [],
        )
        path = self.visit.request.path
        count = count_up_to(*entry.waiting(self.visit, self.account)) if entry.waiting else ""
        return Link(entry, url, path == url or (url != "/" and path.startswith(url)), count)
