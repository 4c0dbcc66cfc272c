"""How amounts, times, ids and statuses are shown, the same on every page."""

import json
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from decimal import Decimal
from typing import Any

from django import template
from django.conf import settings
from django.template.loader import render_to_string
from django.templatetags.static import static
from django.utils import timezone
from django.utils.html import format_html, format_html_join
from django.utils.safestring import mark_safe

from settlement.batches.models import Leg
from settlement.batches.statuses import LegStatus
from settlement.dashboard.base.navigation import Shell
from settlement.dashboard.base.views import Visit
from settlement.dashboard.presenters.amounts import digits, sentence
from settlement.dashboard.presenters.wording import words
from settlement.instructions.models import DECIDED, Instruction, State
from settlement.reconcile.models import Severity

register = template.Library()
register.filter(digits)
register.filter(sentence)
register.filter(words)

NOTHING = format_html('<span class="muted">{}</span>', "—")
_TONE_ICONS = {"good": "check", "bad": "cross", "warn": "alert", "busy": "clock", "plain": "ring"}
_TONES = {
    "good": "completed settled succeeded proven confirmed resolved fresh live done",
    "bad": "failed mismatch refused open paused halted",
    "warn": "unknown unproven stale short awaiting_approval observe",
    "busy": "queued sending pending in_progress partially_settled waiting",
}
_TONE_OF = {status: tone for tone, statuses in _TONES.items() for status in statuses.split()}
_SEVERITY_TONES = {"low": "plain", "medium": "warn", "high": "bad", "critical": "bad"}
_SPANS = (("d", 86400), ("h", 3600), ("min", 60), ("s", 1))


@register.simple_tag
def amount(value: Decimal | int | str | None, asset: str = "", signed: bool = False) -> str:
    """In a `num` column, amounts line up on their decimal points."""
    if value is None or value == "":
        return NOTHING
    whole, fraction = digits(value).split(".")
    return format_html(
        (
            '<span class="amount">{}{}<span class="tail">.{} <span'
            ' class="unit">{}</span></span></span>'
        ),
        "+" if signed and Decimal(value) > 0 else "",
        whole,
        fraction,
        asset,
    )


@register.filter
def detail(instruction: Instruction) -> str:
    """Why an instruction is in its state. A person's own words stay as they were typed."""
    typed = instruction.state in (State.REJECTED, State.CANCELLED) or instruction.code == DECIDED
    return instruction.detail if typed else sentence(instruction.detail)


@register.filter
def grouped(count: int | None) -> str:
    return NOTHING if count is None else f"{count:,}"


@register.filter
def assets(legs: Iterable[Leg], direction: str) -> str:
    return (
        ", ".join(
            leg.asset
            for leg in legs
            if leg.direction == direction and leg.status != LegStatus.REMOVED
        )
        or NOTHING
    )


@register.simple_tag
def moment(at: datetime | None) -> str:
    if not at:
        return NOTHING
    at = at.astimezone(UTC)
    return format_html(
        (
            '<time datetime="{}">{} <span class="nowrap">{} <span'
            ' class="unit">UTC</span></span></time>'
        ),
        at.isoformat(),
        f"{at.day} {at:%b %Y},",
        f"{at:%H:%M:%S}",
    )


@register.simple_tag
def age(at: datetime | None) -> str:
    """Such as "5 min ago" or "in 2 h", with the exact time on hover."""
    if not at:
        return NOTHING
    seconds = int((timezone.now() - at).total_seconds())
    span = next(
        (f"{abs(seconds) // size} {unit}" for unit, size in _SPANS if abs(seconds) >= size),
        "",
    )
    text = "just now" if abs(seconds) < 5 else f"{span} ago" if seconds > 0 else f"in {span}"
    exact = f"{at.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC"
    return format_html('<time datetime="{}" title="{}">{}</time>', at.isoformat(), exact, text)


@register.simple_tag
def countdown(at: datetime) -> str:
    hours, minutes = divmod(int((at - timezone.now()).total_seconds()) // 60, 60)
    if hours >= 48 or hours < 0 or hours == minutes == 0:
        return age(at)
    return f"in {hours} h {minutes} min" if hours else f"in {minutes} min"


@register.filter
def duration(seconds: int) -> str:
    parts = []
    for unit, size in _SPANS:
        count, seconds = divmod(seconds, size)
        parts += [f"{count} {unit}"] if count else []
    return " ".join(parts)


@register.simple_tag
def ident(value: object, short: bool = False) -> str:
    """A short id is clipped by the stylesheet alone, so it is still found and copied whole."""
    if not value:
        return NOTHING
    if short:
        return format_html('<code class="id short" title="{0}">{0}</code>', value)
    return format_html('<code class="id">{}</code>', value)


@register.simple_tag
def icon(name: str) -> str:
    sprite = static("dashboard/icons.svg")
    return format_html(
        '<svg class="icon" aria-hidden="true"><use href="{}#{}"></use></svg>',
        sprite,
        name,
    )


@register.simple_tag
def badge(status: str, label: str = "", tone: str = "") -> str:
    """A word and a shape as well as a colour.

    Tones: good, bad, warn, busy, plain. An unknown status is plain.
    """
    tone = tone or _TONE_OF.get(status, "plain")
    return format_html(
        '<span class="badge {}">{}{}</span>',
        tone,
        icon(_TONE_ICONS[tone]),
        label or words(status),
    )


@register.simple_tag
def severity(level: str) -> str:
    """A break has none while it waits, or until it has been valued."""
    lit = Severity.values.index(level) + 1 if level else 0
    pips = format_html_join(
        "",
        '<i class="{}"></i>',
        (("on" if n < lit else "off",) for n in range(len(Severity))),
    )
    tone = _SEVERITY_TONES.get(level, "plain")
    return format_html(
        '<span class="severity {}"><span>{}</span>{}</span>',
        tone,
        pips,
        words(level or "not graded"),
    )


@register.simple_tag
def fields(values: Mapping[str, Any] | None) -> str:
    """Any JSON object as a list of facts, with its names and values untouched."""
    rows = (
        (name, value if isinstance(value, str) else json.dumps(value, indent=2, ensure_ascii=False))
        for name, value in (values or {}).items()
    )
    return format_html(
        '<dl class="facts raw">{}</dl>',
        format_html_join("", "<div><dt>{}</dt><dd>{}</dd></div>", rows),
    )


@register.simple_tag
def figures(instruction: Instruction) -> str:
    """What an instruction asks for, by its kind's own template where there is one."""
    choices = [f"dashboard/figures/{instruction.kind}.html", "dashboard/figures/any.html"]
    return render_to_string(choices, {"instruction": instruction, "figures": instruction.figures})


@register.simple_block_tag(takes_context=True)
def empty_state(context: template.RequestContext, content: str, **options: str) -> str:
    """Stands in for a list with no rows. Takes `title`, and perhaps `symbol` and `tone`."""
    text = mark_safe(" ".join(content.split()))  # the template has already escaped the content
    shared = {"form": context.get("form"), "request": context.get("request")}
    return render_to_string("dashboard/parts/empty.html", {**shared, **options, "text": text})


@register.simple_tag
def is_demo() -> bool:
    return settings.DEMO


@register.simple_tag(takes_context=True)
def load_shell(context: template.RequestContext) -> Shell:
    return Shell(context.get("visit") or Visit(context.request))


@register.filter
def prose(text: str) -> str:
    """Keeps the text's own line breaks, but not those of the template around the text."""
    return format_html('<span class="prose">{}</span>', text)
