"""Small charts as SVG.

Widths are percentages, so that text keeps its size. Colours come from the stylesheet.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from django.utils.html import format_html, format_html_join

_TOP, _BASE, _HEIGHT = 18, 128, 150  # pixels
_FILLED = 0.7  # of each label's width
_MAX_LABELS = 7


class Series(NamedTuple):
    name: str
    values: Sequence[int]
    style: str = "solid"  # or "hollow", so that colour is not all that tells two apart


def columns(title: str, labels: Sequence[str], *series: Series) -> str:
    """A column for each label and series. A screen reader is given every value."""
    told = "; ".join(_told(label, place, series) for place, label in enumerate(labels))
    keys = format_html_join(
        "",
        '<li><span class="key {}"></span>{}</li>',
        ((one.style, one.name) for one in series),
    )
    return format_html(
        '<svg class="chart" width="100%" height="{height}" role="img" aria-label="{title}.'
        ' {told}.">'
        '<line x1="0" x2="100%" y1="{base}" y2="{base}"></line>{marks}</svg>{legend}',
        height=_HEIGHT,
        base=_BASE,
        title=title,
        told=told,
        marks=format_html_join("", "{}", zip([*_bars(labels, series), *_axis(labels)])),
        legend=format_html('<ul class="legend">{}</ul>', keys) if len(series) > 1 else "",
    )


def _told(label: str, place: int, series: Sequence[Series]) -> str:
    return f"{label}: " + ", ".join(f"{one.values[place]:,} {one.name.lower()}" for one in series)


def _bars(labels: Sequence[str], series: Sequence[Series]) -> Iterator[str]:
    most = max(value for one in series for value in one.values)
    slot = 100 / len(labels)
    width = slot * _FILLED / len(series)
    for place, label in enumerate(labels):
        for rank, one in enumerate(series):
            if not (value := one.values[place]):
                continue
            left = slot * (place + (1 - _FILLED) / 2) + rank * width
            height = max(2, (_BASE - _TOP) * value // most)  # one among a million still shows
            yield format_html(
                (
                    '<rect class="{}" x="{}%" y="{}" width="{}%" height="{}"'
                    ' rx="2"><title>{}</title></rect>'
                ),
                one.style,
                f"{left:.2f}",
                _BASE - height,
                f"{width * 0.9:.2f}",
                height,
                _told(label, place, series),
            )
            # longer numbers would collide
            if value < 10 or value == most or len(labels) <= _MAX_LABELS:
                yield _text(left + width * 0.45, _BASE - height - 5, f"{value:,}")


def _axis(labels: Sequence[str]) -> Iterator[str]:
    step = 1 if len(labels) <= _MAX_LABELS else 3
    for place in range(step // 2, len(labels), step):
        yield _text((place + 0.5) * 100 / len(labels), _HEIGHT - 4, labels[place])


def _text(percent: float, y: int, text: str) -> str:
    return format_html('<text x="{}%" y="{}">{}</text>', f"{percent:.2f}", y, text)
