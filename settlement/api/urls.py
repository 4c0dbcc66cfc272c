"""Gathers the `urlpatterns` of every module in resources/."""

from importlib import import_module
from pkgutil import iter_modules

from settlement.api import resources

app_name = "api"
urlpatterns = [
    pattern
    for module in iter_modules(resources.__path__, f"{resources.__name__}.")
    for pattern in import_module(module.name).urlpatterns
]
