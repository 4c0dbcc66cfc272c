"""Each account's feeds, in the order in which pages list them."""

from datetime import datetime
from typing import Any

from accounts.models import Account
from settlement.mirror.freshness import STALE_AFTER, feeds_with_state

BEHIND = ("stale", "refused", "unread")
_PLACE = {source: place for place, source in enumerate(STALE_AFTER)}


def freshness(accounts: list[Account], now: datetime) -> dict[Account, list[Any]]:
    """Feeds, each with its `state`."""
    feeds = sorted(feeds_with_state(accounts, now), key=lambda one: (_PLACE.get(one.source, len(_PLACE)), one.wallet))
    return {account: [feed for feed in feeds if feed.account_id == account.pk] for account in accounts}
