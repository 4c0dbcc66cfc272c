"""One module per subject, each with its `urlpatterns` and, if it belongs in the sidebar, its `navigation`."""

import pkgutil
from functools import cache
from importlib import import_module
from types import ModuleType


@cache
def modules() -> list[ModuleType]:
    return [import_module(f"{__name__}.{found.name}") for found in pkgutil.iter_modules(__path__)]
