"""Reading environment variables.

An empty one counts as unset, and a wrong one is refused by name.
"""

import os

from django.core.exceptions import ImproperlyConfigured

_TRUE = ("true", "yes", "y", "on", "ok", "1")
_FALSE = ("false", "no", "n", "off", "0", "")


def text(name: str, default: str = "") -> str:
    return os.environ.get(name) or default


def required(name: str, *, by: str) -> str:
    """This one may be empty, as a public client's secret is."""
    if name not in os.environ:
        raise ImproperlyConfigured(f"{by} needs {name}.")
    return text(name)


def items(name: str) -> list[str]:
    return [item.strip() for item in text(name).split(",") if item.strip()]


def number(name: str, default: int, *, least: int = 0) -> int:
    given = text(name, str(default)).strip()
    if not (given.isdecimal() and int(given) >= least):
        raise ImproperlyConfigured(
            f"{name} must be a whole number, {least} or more, not {given!r}.",
        )
    return int(given)


def flag(name: str) -> bool:
    """A misspelt "true" must not leave a safeguard off."""
    given = text(name).strip().lower()
    if given not in (*_TRUE, *_FALSE):
        raise ImproperlyConfigured(f"{name} is true or false, not {given!r}.")
    return given in _TRUE
