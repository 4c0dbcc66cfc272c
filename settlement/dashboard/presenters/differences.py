"""Two JSON objects side by side, a setting to a row."""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple


class Difference(NamedTuple):
    name: str
    before: str | None  # None where that side lacks it
    after: str | None

    @property
    def changed(self) -> bool:
        return self.before != self.after


def compare(before: dict[str, Any] | None, after: dict[str, Any] | None) -> list[Difference]:
    old, new = dict(_leaves(before or {})), dict(_leaves(after or {}))
    return [Difference(name, old.get(name), new.get(name)) for name in sorted(old | new)]


def _leaves(values: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for name, value in values.items():
        if isinstance(value, dict):
            yield from _leaves(value, f"{prefix}{name} · ")
        elif value is not None:
            yield (
                f"{prefix}{name}",
                value if isinstance(value, str) else json.dumps(value, ensure_ascii=False),
            )
