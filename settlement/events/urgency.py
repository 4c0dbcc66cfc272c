"""The alerts that never wait for a digest."""

from settlement.events.catalogue import TOPICS

# When alerts of several of these topics are due together, they are sent in this order.
URGENT_TOPICS = (
    "halted_account",
    "paused_key",
    "unknown_instruction",
    "failed_transfer",
    "failed_instruction",
    "payment_at_risk",
    "missed_schedule",
    "shortfall",
    "security_change",
    "serious_break",
)
URGENT_TYPES = [type for topic in URGENT_TOPICS for type in TOPICS[topic]]
