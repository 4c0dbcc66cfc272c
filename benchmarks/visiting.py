"""Asking for every page and API route that answers a GET, so that a new one is measured without
being listed.
"""

import re
import time
from collections.abc import Iterator
from datetime import timedelta
from functools import cache
from urllib.parse import urlencode

from django.test import Client

from accounts.access import SERVICE
from accounts.auth.tokens import issue_token
from accounts.models import User
from benchmarks.dataset import RARE_ASSET, SPAN
from benchmarks.work import SLUG, firm
from settlement.api import urls as api
from settlement.dashboard import urls as dashboard

_API = "/api/v1/"
# A download holds every row, so it must grow with them.
_DOWNLOAD = re.compile(r"\.(csv|xlsx|zip)$|/(pack|journal)/$|^/api/.*/statement/$")
_PART = re.compile(r"([\w-]+)/<(?:(\w+):)?\w+>")
_PAGES, _ROUTES = "/a/<slug:slug>/", f"{_API}accounts/<slug:slug>/"
# The filters that an index must serve. Names in braces come from `_samples`.
_FILTERS = {
    "/search/": ("q={trade}", "q={ref}", "q=nothing"),
    f"{_PAGES}trades/": (
        "asset=BTC",
        "asset={rare}",
        "source=prime",
        "batch={batch}",
        "order={order}",
        "until={day}",
    ),
    f"{_PAGES}ledger/": (
        "asset=BTC",
        "asset={rare}",
        "type=adjustment",
        "refid={trade}",
        "until={day}",
    ),
    f"{_PAGES}books/": ("ref={ref}", "trade_id={trade}", "symbol={rare}/USD", "until={day}"),
    f"{_PAGES}breaks/list/": ("kind=missing_at_kraken",),
    f"{_ROUTES}trades/": (
        "base={rare}",
        "source=prime",
        "batch={batch}",
        "trade_id={trade}",
        "until={time}",
    ),
    f"{_ROUTES}ledger-entries/": (
        "asset={rare}",
        "type=adjustment",
        "refid={trade}",
        "until={time}",
    ),
    f"{_ROUTES}book-rows/": (
        "ref={ref}",
        "trade_id={trade}",
        "order_id={order}",
        "symbol={rare}/USD",
        "until={time}",
    ),
    f"{_ROUTES}breaks/": ("ref={trade}",),
}


def addresses() -> dict[str, str | None]:
    """An address for each route and filter; None where there is no record to put in it."""
    found, samples = {}, _samples()
    for route in _routes():
        address = found[route] = _filled(route)
        for query in _FILTERS.get(route, ()):
            name, value = query.split("=")
            found[f"{route}?{query}"] = f"{address}?{urlencode({name: value.format(**samples)})}"
    rare = firm().batches.earliest("created_at").legs.get(asset=RARE_ASSET)
    return found | {
        f"{_PAGES}batches/<pk>/legs/<rare>/": f"/a/{SLUG}/batches/{rare.batch_id}/legs/{rare.pk}/",
    }


def visit(address: str) -> tuple[int, float]:
    client, start = _client(), time.perf_counter()
    reply = client.get(address, follow=address.startswith("/search/"))
    reply.getvalue()
    return reply.status_code, time.perf_counter() - start


def token() -> str:
    return issue_token(actor=SERVICE, user=User.objects.get(username="admin"), name="benchmark")[1]


@cache
def _client() -> Client:
    client = Client(
        headers={"Authorization": f"Bearer {token()}", "Host": "localhost"},
        raise_request_exception=False,
    )
    client.force_login(User.objects.get(username="admin"))
    return client


def _routes() -> Iterator[str]:
    for root, patterns in (("/", dashboard.urlpatterns), (_API, api.urlpatterns)):
        routes = (f"{root}{entry.pattern}" for entry in patterns if hasattr(entry, "name"))
        yield from (route for route in routes if not _DOWNLOAD.search(route))


def _filled(route: str) -> str | None:
    """A part of a route is known by the word before it."""
    records = _records()

    def fill(part: re.Match[str]) -> str:
        by_id = part[2] == "int"
        return f"{part[1]}/{records[part[1]][0 if by_id else -1]}"

    try:
        return _PART.sub(fill, route)
    except KeyError:
        return None


@cache
def _records() -> dict[str, tuple[object, ...]]:
    """Each kind of record's number, then its name where it has one."""
    account, admin = firm(), User.objects.get(username="admin")
    trade = account.trades.filter(source="spot").latest("executed_at")
    batch, row = (
        account.batches.latest("created_at"),
        account.book_rows.get(trade_id=trade.trade_id),
    )
    return {
        **dict.fromkeys(("a", "accounts"), (SLUG,)),
        **dict.fromkeys(("books", "book-rows"), (row.pk,)),
        "trades": (trade.pk, trade.trade_id),
        "batches": (batch.pk, batch.kraken_id),
        "legs": (batch.legs.get(asset="USD").pk,),
        "ledger": (account.ledger_entries.latest("time").pk,),
        "breaks": (account.breaks.filter(kind="missing_in_books").latest("occurred_at").pk,),
        "imports": (account.uploads.filter(name="books.csv").get().pk,),
        "instructions": (account.instructions.latest("id").pk,),
        "people": (admin.pk, admin.username),
        "schedules": ("currency",),
        "keys": ("rest",),
        "add": ("webhook",),
    }


def _samples() -> dict[str, object]:
    account = firm()
    row = account.book_rows.earliest("id")
    early = row.time + SPAN / 10
    return {
        "trade": row.trade_id,
        "order": row.order_id,
        "ref": row.ref,
        "rare": RARE_ASSET,
        "day": (early - timedelta(days=1)).date(),
        "time": early.isoformat(),
        "batch": account.batches.earliest("created_at").kraken_id,
    }
