"""Bars of what is owed and held, and how a batch differs from its forecast."""

from collections.abc import Iterable
from decimal import Decimal
from typing import Any

from django import template
from django.utils.html import format_html, format_html_join

from kraken_gateway.fields import ZERO
from settlement.batches.models import Batch
from settlement.funding.forecast import Credit, Line
from settlement.funding.models import BatchForecast
from settlement.funding.variance import differences

register = template.Library()

_THINNEST = Decimal("0.8")  # per cent, so that a cent missing from a million still shows


@register.simple_tag
def owed_bar(line: Line) -> str:
    return _bar([("open", line.open_out), ("projected", line.projected_out)], _scale(line))


@register.simple_tag
def held_bar(line: Line) -> str:
    held = max(line.available or ZERO, ZERO)
    return _bar(
        [("held", held), ("missing", min(line.shortfall or ZERO, _scale(line) - held))],
        _scale(line),
    )


@register.simple_tag
def credit_bar(credit: Credit) -> str:
    within = max(min(credit.used, credit.limit), ZERO)
    return _bar(
        [("open", within), ("missing", credit.used - credit.limit)],
        max(credit.used, credit.limit),
    )


@register.inclusion_tag("dashboard/funding/hindsight.html")
def against_forecast(batch: Batch) -> dict[str, Any]:
    kept = BatchForecast.objects.filter(batch=batch).select_related("batch", "projection").first()
    return {"kept": kept, "differences": differences(kept) if kept and batch.confirmed else []}


def _scale(line: Line) -> Decimal:
    return max(line.open_out + line.projected_out, line.available or ZERO)


def _bar(parts: Iterable[tuple[str, Decimal]], scale: Decimal) -> str:
    """Hidden from screen readers: the exact figures stand beside it."""
    marks, left = [], ZERO
    for style, value in parts:
        if value > 0:
            width = max(100 * value / scale, _THINNEST)
            marks.append((style, f"{min(left, 100 - width):.2f}", f"{width:.2f}"))
            left += width
    return format_html(
        '<svg class="bar" width="100%" height="12" aria-hidden="true">'
        '<rect class="track" width="100%" height="12" rx="2"></rect>{}</svg>',
        format_html_join(
            "",
            '<rect class="{}" x="{}%" width="{}%" height="12" rx="2"></rect>',
            marks,
        ),
    )
