"""The schema and its viewer.

They only describe the API, so being signed in does as well as a token.
"""

from functools import cache
from typing import Any

from django.http import HttpResponse
from django.shortcuts import render
from django.urls import path
from drf_spectacular.generators import SchemaGenerator
from rest_framework.request import Request
from rest_framework.response import Response

from settlement.api.authentication import BearerToken, SignedIn
from settlement.api.views import ANYONE, ApiView


@cache
def openapi_schema() -> Any:
    return SchemaGenerator().get_schema(public=True)  # type: ignore[no-untyped-call]


class Description(ApiView):
    roles = {"GET": ANYONE}
    authentication_classes = (BearerToken, SignedIn)
    schema = None


class Schema(Description):
    def get(self, request: Request) -> Response:
        return Response(openapi_schema())


class Viewer(Description):
    def get(self, request: Request) -> HttpResponse:
        return render(request, "api/viewer.html", {"schema": openapi_schema()})


urlpatterns = [
    path("schema/", Schema.as_view(), name="schema"),
    path("docs/", Viewer.as_view(), name="docs"),
]
