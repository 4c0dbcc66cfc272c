"""The settings of an account's policy and terms, as people read them."""

import re

LABELS = {
    "auto_leg_limit": "Automatic limit per leg",
    "auto_daily_limit": "Automatic limit per 24 hours",
    "two_approvers_above": "Two-approver threshold",
    "leg_decimals": "Leg decimals",
    "approval_minutes": "Approval lifetime (minutes)",
    "batch_needs_approval": "Creating a batch needs an approver",
    "max_value": "Largest value",
    "max_daily_value": "Most in orders per 24 hours",
    "max_price_distance_percent": "Furthest from the market (%)",
    "order_channel": "Order channel",
    "transfer_max_value": "Largest transfer",
    "transfer_max_daily_value": "Most in transfers per 24 hours",
    "leg_tolerance_units": "Leg tolerance",
    "trade_tolerance_units": "Trade tolerance",
    "book_window_seconds": "Book window (seconds)",
    "quote_sized_side": "Side of a quote-sized trade",
    "fees_netted": "Fees are netted into legs",
    "transfer_id_is_refid": "A transfer's id is its ledger refid",
}


def labelled(text: str) -> str:
    """The text, with each setting's name replaced by the label that it has in the form."""

    def label(found: re.Match[str]) -> str:
        return LABELS[found[0]].lower() if found[0] in LABELS else found[0]

    text = re.sub(r"\b[a-z]+(?:_[a-z]+)+\b", label, text.removeprefix("assets · "))
    return with_thousands(text[:1].upper() + text[1:])


def with_thousands(text: str) -> str:
    """Whole numbers get separators, so that an approver need not count zeros."""
    return re.sub(r"(?<!\S)[1-9][0-9]{3,}\b", lambda whole: f"{int(whole[0]):,}", text)
