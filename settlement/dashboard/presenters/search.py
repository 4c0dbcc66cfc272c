"""A search result, for the page modules that have a `find` function."""

from dataclasses import dataclass

from django.urls import reverse

from accounts.models import Account

MAX_OF_A_KIND = 25


@dataclass(frozen=True)
class Hit:
    kind: str
    name: str
    text: str
    account: Account
    route: str
    args: tuple[int, ...] = ()
    query: dict[str, str] | None = None

    @property
    def url(self) -> str:
        return reverse(self.route, args=[self.account.slug, *self.args], query=self.query)


def spellings(text: str) -> set[str]:
    return {text, text.upper(), text.lower()}
