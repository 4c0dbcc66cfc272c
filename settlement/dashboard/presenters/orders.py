"""Orders in plain words. Every term that is sent is shown, whether or not it has a label here."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from django.utils.html import format_html

from settlement.dashboard.presenters.wording import words
from settlement.dashboard.templatetags.dashboard import amount, moment
from settlement.instructions.models import Instruction
from settlement.orders.fills import OrderFill
from settlement.orders.models import Order, Venue

LABELS = {
    "order_type": "Type",
    "in_quote": "Quantity is in the quote asset",
    "display_quantity": "Quantity on display",
    "trigger_reference": "Triggered by",
    "trigger_signal": "Triggered by",
    "starts_at": "Starts",
    "expires_at": "Expires",
    "fee_preference": "Fee in",
    "self_trade_prevention": "On a self-trade",
    "sender_sub_id": "Sender sub-id",
    "size_mode": "The new size is",
    "trailing_deviation": "Trails by",
}
CHOICES = {
    "order_type": {
        "lmt": "Limit",
        "mkt": "Market",
        "stp": "Stop",
        "post": "Limit, post only",
        "ioc": "Limit, immediate or cancel",
        "fok": "Limit, fill or kill",
    },
    "time_in_force": {
        "gtc": "Good till cancelled",
        "gtd": "Good till it expires",
        "ioc": "Immediate or cancel",
        "fok": "Fill or kill",
    },
    "fee_preference": {"base": "The base asset", "quote": "The quote asset"},
    "size_mode": {"RELATIVE": "What stays open", "ABSOLUTE": "The total, with fills"},
    "trailing_unit": {"PERCENT": "Per cent", "QUOTE_CURRENCY": "The quote currency"},
}
_IN_THE_HEADING = {"action", "side", "order_type", "quantity", "in_quote", "symbol", "order_id"}
_NAMES = {"client_id", "userref", "tag"}  # ours, to find the order again
_UNITS = {"limit_price_type", "trigger_price_type", "trailing_unit"}  # shown with their numbers
_PAIR = re.compile(r" on ([^\s/]+)/([^\s,]+)")


@dataclass
class Line:
    """One order, or one change to an order."""

    verb: str
    quantity: str = ""
    unit: str = ""
    market: str = ""
    kind: str = ""
    terms: list[tuple[str, str]] = field(default_factory=list)
    target: str = ""  # Kraken's id of the order that it edits or cancels
    result: Mapping[str, str] | None = None
    order: Order | None = None
    fills: list[OrderFill] = field(default_factory=list)
    base: str = ""
    quote: str = ""


def label(name: str) -> str:
    return LABELS.get(name) or words(name)


def choice_label(name: str, value: str) -> str:
    return CHOICES.get(name, {}).get(value) or words(value.replace("-", " "))


def lines_of(instruction: Instruction) -> list[Line]:
    """From the instruction alone, with no query, so that any list can show it."""
    figures, results = instruction.figures, instruction.result.get("results", [])
    if instruction.kind == Instruction.Kind.CANCEL_ORDERS:
        by_id = {result["order_id"]: result for result in results}
        return [
            Line("Cancel", target=order_id, result=by_id.get(order_id))
            for order_id in figures["order_ids"]
        ]
    if instruction.kind == Instruction.Kind.SPOT_ORDERS:
        lines = [_spot_line(terms, instruction) for terms in figures["orders"]]
    else:
        lines = [_futures_line(terms) for terms in figures["instructions"]]
    for line, result in zip(lines, results, strict=False):
        line.result = result
    return lines


def line_of(order: Order, instruction: Instruction) -> Line:
    """An order as it stands now, after any edits."""
    terms = order.terms | {"side": order.side, "order_type": order.order_type}
    if order.venue == Venue.SPOT:
        line = _spot_line(terms | {"quantity": order.quantity}, instruction)
    else:
        now = {
            "size": order.quantity,
            "limit_price": order.limit_price,
            "stop_price": order.stop_price,
        }
        line = _futures_line(terms | now)
    line.order = order
    return line


def _spot_line(terms: Mapping[str, Any], instruction: Instruction) -> Line:
    # The figures hold Kraken's name for the pair. The summary has its assets, under their common
    # names.
    named = _PAIR.search(instruction.summary)
    base, quote = named.groups() if named else ("", "")
    return Line(
        verb=words(terms["side"]),
        quantity=terms["quantity"],
        unit=f"{quote} worth" if terms.get("in_quote") else base,
        market=f"{base}/{quote}" if named else instruction.figures["pair"],
        kind=choice_label("order_type", terms["order_type"]),
        terms=list(_terms(terms, base, quote)),
        base=base,
        quote=quote,
    )


def _futures_line(terms: Mapping[str, Any]) -> Line:
    if terms["action"] != "send":
        implied = {"size_mode": "RELATIVE"} if "size" in terms and "size_mode" not in terms else {}
        return Line(
            words(terms["action"]),
            target=terms["order_id"],
            terms=list(_terms({**terms, **implied})),
        )
    rest = {name: value for name, value in terms.items() if name != "size"}
    kind = choice_label("order_type", terms["order_type"])
    return Line(words(terms["side"]), terms["size"], "", terms["symbol"], kind, list(_terms(rest)))


def _terms(terms: Mapping[str, Any], base: str = "", quote: str = "") -> Iterator[tuple[str, str]]:
    for name in sorted(
        terms.keys() - _IN_THE_HEADING - _NAMES - _UNITS,
        key=lambda one: ("price" not in one, one),
    ):
        if name == "close":
            yield "Each fill is closed by", choice_label("order_type", terms[name]["order_type"])
            yield from (
                (f"Closing {term.lower()}", value)
                for term, value in _terms(terms[name], base, quote)
            )
        elif terms[name] is not None and terms[name] is not False:
            yield label(name), _value(name, terms, base, quote)


def _value(name: str, terms: Mapping[str, Any], base: str, quote: str) -> str:
    value = terms[name]
    if name.endswith("_price"):
        if (unit := terms.get(f"{name}_type", "static")) == "static":
            return amount(value, quote)
        return format_html(
            "an offset of {}",
            amount(value, "%" if unit == "pct" else quote, signed=True),
        )
    if name == "trailing_deviation":
        return amount(
            value,
            "%" if terms["trailing_unit"] == "PERCENT" else "in the quote currency",
        )
    if name in ("size", "display_quantity"):
        return amount(value, base)
    if name.endswith("_at"):
        return moment(datetime.fromisoformat(value))
    if name in ("leverage", "sender_sub_id"):
        return str(value)
    return "Yes" if value is True else choice_label(name, str(value))
