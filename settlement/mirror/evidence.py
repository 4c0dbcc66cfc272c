import hashlib
from typing import Any

from django.utils import timezone

from accounts.models import Account
from kraken_gateway.records import Reply
from settlement.mirror.models import Evidence


def keep_reply(account: Account | None, reply: Reply[Any]) -> Evidence:
    """Store a reply's bytes, once however often they are polled."""
    found = {
        "account": account,
        "origin": reply.endpoint,
        "sha256": hashlib.sha256(reply.body).hexdigest(),
    }
    return Evidence.objects.defer("body").filter(**found).first() or Evidence.objects.create(
        **found,
        body=reply.body,
        trace_id=reply.trace_id,
        received_at=timezone.now(),
    )
