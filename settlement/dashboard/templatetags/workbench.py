"""How a break's status and the difference between two figures are shown."""

import re
from decimal import Decimal
from itertools import groupby
from typing import NamedTuple

from django import template
from django.utils.html import format_html, format_html_join

from settlement.dashboard.presenters.amounts import digits
from settlement.dashboard.templatetags.dashboard import NOTHING, badge
from settlement.db import plain
from settlement.reconcile.models import Break, Reason

register = template.Library()

_NUMBER = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?")


class Compared(NamedTuple):
    label: str
    expected: str
    found: str
    differs: bool


@register.simple_tag
def break_status(found: Break) -> str:
    """Only agreement looks good. What people have closed may still disagree."""
    if found.status == Break.Status.OPEN and found.not_compared:
        return badge("", "No longer compared", "warn")
    if found.reason == Reason.REPLACED:
        return badge("", "Replaced")
    if found.status == Break.Status.OPEN and found.write_off_requested_by_id:
        return badge("", "Write-off requested", "warn")
    if found.status == Break.Status.RESOLVED:
        return (
            badge("", "Resolved, still disagrees", "warn")
            if found.present
            else badge("", "Data agrees", "good")
        )
    if found.status == Break.Status.WRITTEN_OFF and not found.present:
        return badge("", "Written off, now agrees")
    return badge(found.status)


@register.filter
def percent(share: Decimal | None) -> str:
    return NOTHING if share is None else f"{plain((share * 100).normalize())}%"


@register.simple_tag
def compared(label: str, expected: object, found: object) -> Compared:
    """Both figures, with the digits that differ marked.

    The same number with more zeros is no difference.
    """
    if expected is None or found is None:
        return Compared(label, _alone(expected), _alone(found), expected != found)
    one, other = (
        plain(value) if isinstance(value, Decimal) else str(value) for value in (expected, found)
    )
    if _NUMBER.fullmatch(one) and _NUMBER.fullmatch(other):
        return Compared(
            label,
            _marked(one, other),
            _marked(other, one),
            Decimal(one) != Decimal(other),
        )
    shape = "{}" if one == other else "<mark>{}</mark>"
    return Compared(label, format_html(shape, one), format_html(shape, other), one != other)


def _alone(value: object) -> str:
    if value is None:
        return format_html('<span class="muted">{}</span>', "Absent")
    if not _NUMBER.fullmatch(text := str(value)):
        return format_html("{}", text)
    return _marked(text, text)


def _marked(number: str, other: str) -> str:
    (whole, fraction), (other_whole, other_fraction) = (
        digits(one).split(".") for one in (number, other)
    )
    places = max(len(fraction), len(other_fraction)) if "." in number + other else 0
    sign, other_sign = ("-" if one.startswith("-") else "+" for one in (whole, other_whole))
    whole, other_whole = whole.lstrip("-"), other_whole.lstrip("-")
    return format_html(
        '<span class="amount">{}{}{}{}</span>',
        _runs(sign, other_sign) if "-" in (sign, other_sign) else "",
        _runs(whole, other_whole.rjust(len(whole))[-len(whole) :]),
        "." if places else "",
        _runs(fraction.ljust(places, "0")[:places], other_fraction.ljust(places, "0")),
    )


def _runs(text: str, other: str) -> str:
    runs = groupby(zip(text, other, strict=False), key=lambda pair: pair[0] != pair[1])
    parts = (
        format_html("<mark>{}</mark>" if differs else "{}", "".join(a for a, _ in run))
        for differs, run in runs
    )
    return format_html_join("", "{}", zip(parts))
