"""One module for each subject.

A module has its `urlpatterns` and, if it belongs in the sidebar, its `navigation`. No page imports
another page: what pages share is in presenters/, base/ or settlement/lists/.
"""

import pkgutil
from functools import cache
from importlib import import_module
from types import ModuleType


@cache
def modules() -> list[ModuleType]:
    """Every module that has pages. A form that stands beside its page has no `urlpatterns`."""
    found = [import_module(one.name) for one in pkgutil.walk_packages(__path__, f"{__name__}.")]
    return [module for module in found if hasattr(module, "urlpatterns")]
