"""What is sent: a signed event for a program, or an alert's words for people."""

import json
import re
from collections import Counter
from collections.abc import Callable, Sequence
from datetime import datetime
from functools import partial
from urllib.parse import urlencode

from django.conf import settings
from django.core.mail import EmailMessage
from standardwebhooks import Webhook

from settlement.events import transports
from settlement.events.catalogue import TOPIC_OF
from settlement.events.models import Delivery, Destination, Event
from settlement.events.urgency import URGENT_TYPES

DIGEST_LINES = 50
WHOLE_SERVICE = "all accounts"
TEST_SUMMARY = "This is a test from primerecon. Nothing needs doing."
_SLACK_ESCAPES = str.maketrans(
    {"&": "&amp;", "<": "&lt;", ">": "&gt;", "@": "@\N{ZERO WIDTH SPACE}"},
)


def prepare(
    destination: Destination,
    deliveries: Sequence[Delivery],
    now: datetime,
) -> Callable[[], transports.Result]:
    """The send, ready to run on a thread that has no database connection."""
    if destination.kind == Destination.Kind.WEBHOOK:
        body, headers = _signed(destination, deliveries[0], now)
    else:
        title, text = alert_words([delivery.event for delivery in deliveries if delivery.event])
        if destination.kind == Destination.Kind.EMAIL:
            headers = {"Auto-Submitted": "auto-generated"}
            message = EmailMessage(
                f"[primerecon] {title}",
                text,
                to=destination.recipients,
                headers=headers,
            )
            return partial(transports.mail, message)
        words = f"{title}\n{text}".translate(_SLACK_ESCAPES)
        body, headers = json.dumps({"text": words, "mrkdwn": False, "unfurl_links": False}), {}
    url = destination.unseal()["url"]
    return partial(
        transports.post,
        url,
        body.encode(),
        headers,
        allow_internal=destination.allow_internal,
    )


def alert_words(events: Sequence[Event]) -> tuple[str, str]:
    """A title of one line, and a text. With no event, those of a test."""
    if not events:
        return "Test alert", TEST_SUMMARY
    if len(events) > 1:
        return _digest_title(events), _digest(events)
    [event] = events
    lines = (_one_line(event.summary, 2000), f"{event.at:%Y-%m-%d %H:%M:%S} UTC", _link(event))
    return f"{_topic(event)}: {_place(event)}", "\n".join(filter(None, lines))


def _digest_title(events: Sequence[Event]) -> str:
    """Urgent alerts share a message only with others of their topic."""
    if events[0].type not in URGENT_TYPES:
        return f"{len(events):,} alerts"
    places = {_place(event) for event in events}
    where = places.pop() if len(places) == 1 else "several accounts"
    return f"{_topic(events[0])} ({len(events):,}): {where}"


def _digest(events: Sequence[Event]) -> str:
    """The rarest come first, so that a flood of new grants cannot bury one reset password."""
    counts = Counter(map(_group, events))
    alike = Counter(map(_likeness, events))
    ordered = sorted(events, key=lambda event: (alike[_likeness(event)], _likeness(event)))
    lines = [f"{group}: {count:,}" for group, count in sorted(counts.items())] + [""]
    for event in ordered[:DIGEST_LINES]:
        words = (
            f"{event.at:%m-%d %H:%M} UTC, {event.account_slug or WHOLE_SERVICE}:"
            f" {_one_line(event.summary, 300)}"
        )
        lines.append(f"- {words} {_link(event)}".rstrip())
    if len(events) > DIGEST_LINES:
        lines.append(
            (
                f"And {len(events) - DIGEST_LINES:,} more,"
                " each in the event feed and in this channel's log."
            ),
        )
    return "\n".join(lines)


def _likeness(event: Event) -> tuple[str, ...]:
    """Events with the same likeness say much the same thing."""
    return (
        event.type,
        event.account_slug,
        str(event.data.get("severity")),
        str(event.data.get("kind")),
    )


def _place(event: Event) -> str:
    return _one_line(event.account.name, 100) if event.account else WHOLE_SERVICE


def _group(event: Event) -> str:
    return f"{_topic(event)} ({event.account_slug or WHOLE_SERVICE})"


def _topic(event: Event) -> str:
    return TOPIC_OF.get(event.type, event.type).replace("_", " ").capitalize()


def _one_line(text: str, most: int) -> str:
    line = re.sub(
        " +",
        " ",
        "".join(letter if letter.isprintable() else " " for letter in text),
    ).strip()
    return line if len(line) <= most else f"{line[: most - 1]}…"


def _link(event: Event) -> str:
    """The dashboard's search leads from an id to its page."""
    base = settings.PUBLIC_URL
    kind, _, name = event.subject.partition(":")
    query = {"batch": name, "break": event.subject, "instruction": event.subject}.get(kind)
    return base and (f"{base}/search/?{urlencode({'q': query})}" if query else f"{base}/")


def _signed(
    destination: Destination,
    delivery: Delivery,
    now: datetime,
) -> tuple[str, dict[str, str]]:
    body, held = json.dumps(_payload(delivery), separators=(",", ":")), destination.unseal()
    secrets = [held["secret"]]
    if destination.old_secret_until and now < destination.old_secret_until:
        secrets.append(held["old_secret"])
    return body, {
        "webhook-id": delivery.message_id,
        "webhook-timestamp": str(int(now.timestamp())),
        "webhook-signature": " ".join(
            Webhook(secret).sign(delivery.message_id, now, body) for secret in secrets
        ),
    }


def _payload(delivery: Delivery) -> dict[str, object]:
    """The same as the event's row in the feed."""
    event = delivery.event
    return {
        "position": event.position if event else None,
        "type": event.type if event else "webhook.test",
        "timestamp": (event.at if event else delivery.created_at)
        .isoformat()
        .replace("+00:00", "Z"),
        "account": event.account_slug if event else None,
        "subject": event.subject if event else str(delivery.destination),
        "summary": event.summary if event else TEST_SUMMARY,
        "data": event.data if event else {},
    }
