"""What following orders has in common on both venues."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

from django.db import transaction
from django.utils import timezone

from accounts.models import Account
from kraken_gateway.errors import PermissionDenied
from kraken_gateway.records import Reply
from settlement.events.outbox import emit
from settlement.mirror.evidence import keep_reply
from settlement.mirror.key_lease import next_read_number
from settlement.orders.models import Order, OrderFeed, Venue

CLOCK_MARGIN = timedelta(seconds=10)  # how far Kraken's clock may be from ours
MAX_PAGES = 20


class TooManyPages(Exception):
    """A list could not be read to its end, so an order's absence from it proves nothing."""


def amend(order: Order, reply: Reply[Any], **fields: Any) -> None:
    """Save what a reply shows of an order, if it is news. Call with the account's orders locked."""
    if any(getattr(order, name) != value for name, value in fields.items()):
        for name, value in fields.items():
            setattr(order, name, value)
        order.evidence, order.changed_at = keep_reply(order.account, reply), timezone.now()
        order.changed_number = next_read_number()
        order.save()


@contextmanager
def reading(account: Account, venue: Venue) -> Iterator[OrderFeed]:
    """A refusal disables this venue's polling alone, visibly, until it is tried again."""
    feed = OrderFeed.objects.get_or_create(account=account, venue=venue)[0]
    refusal = ""
    try:
        yield feed
    except PermissionDenied as error:
        refusal = str(error)
    with transaction.atomic():
        if refusal and refusal != feed.refusal:
            summary = f"Kraken refuses {account.name} its {venue.label}: {refusal}"
            source = f"{venue}_orders"
            emit(
                account,
                "feed.refused",
                summary,
                subject=f"feed:{source}",
                source=source,
                reason=refusal,
            )
        feed.refusal = refusal
        feed.save()
