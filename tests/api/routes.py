"""Every route in the URL conf, so that a new resource is held to the contract without being
listed.
"""

import re
from typing import NamedTuple

from settlement.api.urls import urlpatterns
from tests.api.support import ROOT

_SAMPLES = {"int": "999999", "uuid": "00000000-0000-0000-0000-000000000000"}


class Route(NamedTuple):
    method: str
    pattern: str
    view: type

    def __str__(self):
        return f"{self.method} {self.pattern}"

    @property
    def role(self):
        return self.view.roles[self.method]

    @property
    def names_a_record(self):
        return "<" in self.pattern.replace("<slug:slug>", "")

    def call(self, client, slug="firm", sample=None, query="", body=""):
        address = self.pattern.replace("<slug:slug>", slug)
        address = re.sub(
            r"<(?:(\w+):)?\w+>",
            lambda part: sample or _SAMPLES.get(part[1], "absent"),
            address,
        )
        return client.generic(self.method, f"{ROOT}{address}?{query}", body, "application/json")


ROUTES = [
    Route(method, str(entry.pattern), entry.callback.cls)
    for entry in urlpatterns
    for method in entry.callback.cls().allowed_methods
    if method != "HEAD"
]
UNDER_ACCOUNT = [route for route in ROUTES if "<slug:slug>" in route.pattern]
LISTS = [route for route in ROUTES if route.method == "GET" and hasattr(route.view, "filters")]
WRITES = [route for route in ROUTES if route.method != "GET"]
