"""Every route of the dashboard, and a world in which each page has something to show."""

import io
import re

from django.urls import URLResolver, resolve, reverse

from settlement.dashboard.pages.breaks.actions import VERBS
from settlement.dashboard.urls import urlpatterns
from settlement.imports.uploads import upload_file
from settlement.instructions.cover_plans import plan_cover
from settlement.reconcile.breaks.workflow import Selection, request_write_off
from tests.dashboard.settings_support import add_rows, settings_pages
from tests.dashboard.support import settling_pages, url
from tests.funding.desk import POLICY
from tests.imports.support import DAY, as_csv, row
from tests.orders.desk import Desk, limit, market, send

ENTRANCES = {"login", "login_code", "openid_connect_login", "openid_connect_callback"}
_PLAIN = (
    "break_overview",
    "runs",
    "books",
    "imports",
    "import_options",
    "reports",
    "funding",
    "new_transfer",
    "subaccounts",
    "orders",
    "open_orders",
    "futures",
    "new_orders",
    "new_futures",
)


def routes(patterns=urlpatterns):
    """An address for each route, by its name. The records in it need not exist."""
    found = {}
    for route in patterns:
        if isinstance(route, URLResolver):
            found |= routes(route.url_patterns)
        else:
            found[route.name] = "/" + re.sub(
                r"<.*?>",
                "1",
                str(route.pattern).replace("<slug:slug>", "firm"),
            )
    return found


def furnish(world):
    """Orders, a shortfall with its plan, a payment, a write-off and a policy to decide, books, and
    settings.
    """
    operator, account = world.operator, world.account
    desk = Desk(world)
    desk.policy(transfers=POLICY["transfers"])
    world.firm.fund_futures("USD", "100000")
    desk.send(desk.ask_futures(send()))
    desk.place(limit(), market())
    world.firm.prime_trade("BTC-USD", "buy", quantity="16", price="64000")
    world.firm.overstate_leg("USD", by="5")
    batch = world.open_batch()
    plan_cover(actor=operator, account=account, asset="USD")
    upload_file(
        actor=operator,
        account=account,
        file=io.BytesIO(as_csv([row("B1")])),
        name="books.csv",
        period=DAY,
    )
    world.request(batch, "USD", override_reason="Agreed with Kraken")
    selection = Selection(account=account, ids=[account.breaks.get(kind="leg_mismatch").pk])
    request_write_off(actor=operator, selection=selection, text="A charge of Kraken's")
    add_rows(account, 1)


def every_page(world):
    """An address for each page that an admin of a furnished world can open, by its route's name."""
    account = world.account
    found = account.breaks.get(kind="leg_mismatch").pk
    addresses = [
        *settling_pages(world).values(),
        *settings_pages(),
        *map(url, _PLAIN),
        *map(reverse, ("profile", "second_factor")),
        *(f"{url(f'breaks_{verb.name}')}?id={found}" for verb in VERBS),
        url("api_users"),
        url("statement", account.batches.get().pk),
        url("cover_plan", account.cover_plans.get().pk),
        url("import", account.uploads.get().pk),
        url("book_row", account.book_rows.get().pk),
    ]
    return {resolve(address.partition("?")[0]).url_name: address for address in addresses}
