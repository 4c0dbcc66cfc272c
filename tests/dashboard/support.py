import html
import re
from functools import partial

from django.urls import reverse
from django.utils.html import strip_tags


def url(name, *args, slug="firm"):
    return reverse(name, args=[slug, *args])


def text(response):
    """What a person reads on the page."""
    return " ".join(html.unescape(strip_tags(response.content.decode())).split())


def hidden(response, name):
    """What a form would send back under this name."""
    values = re.findall(rf'name="{name}"\s+value="([^"]*)"', response.content.decode())
    return [html.unescape(value) for value in values]


def settling_pages(world):
    """An address for each page that follows a batch and its records, on the account's newest
    records.
    """
    account = world.account
    own = partial(url, slug=account.slug)
    batch = account.batches.latest("created_at")
    leg = world.leg(batch, "USD")
    return {
        "today": "/",
        "approvals": reverse("approvals"),
        "search": f"{reverse('search')}?q={batch.kraken_id}",
        **{name: own(name) for name in ("batches", "instructions", "trades", "ledger", "breaks")},
        **{name: own(name, batch.pk) for name in ("batch", "request_legs", "approve_legs")},
        "leg": own("leg", batch.pk, leg.pk),
        "instruction": own("instruction", account.instructions.latest("id").pk),
        "trade": own("trade", account.trades.latest("id").pk),
        "entry": own("entry", account.ledger_entries.latest("id").pk),
        "break": own("break", account.breaks.latest("id").pk),
    }
