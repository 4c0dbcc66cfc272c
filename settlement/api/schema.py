"""What the OpenAPI schema says of every route: role, filters, paging, idempotency and errors."""

from typing import Any

from drf_spectacular.extensions import OpenApiAuthenticationExtension
from drf_spectacular.openapi import AutoSchema
from drf_spectacular.utils import Direction, OpenApiParameter
from rest_framework import serializers

from settlement.api import idempotency
from settlement.api.paging import PageQuery
from settlement.api.serializers import Shape

_ERRORS = {
    "400": "Bad input.",
    "401": "No valid token.",
    "403": "The caller may not do this.",
    "404": "No such record, or an account that the caller may not see.",
    "409": "Refused because of the current state.",
    "422": "The Idempotency-Key was first used with another route or body, or with a higher role.",
    "429": "Too many calls. Retry-After says when to try again.",
    "500": "A fault in the service.",
}


class Error(Shape):
    """Some codes add further details."""

    code = serializers.CharField(help_text="Stable, for programs.")
    message = serializers.CharField(help_text="For people.")

    def get_fields(self) -> dict[str, serializers.Field[Any, Any, Any, Any]]:
        # A serializer has an attribute named `fields`, so these cannot all be declared on the
        # class.
        return super().get_fields() | {
            "fields": serializers.DictField(
                child=serializers.ListField(child=serializers.CharField()),
                required=False,
            ),
            "blockers": serializers.ListField(child=serializers.CharField(), required=False),
        }


class BearerScheme(OpenApiAuthenticationExtension):  # type: ignore[no-untyped-call]
    target_class = "settlement.api.authentication.BearerToken"
    name = "token"

    def get_security_definition(self, auto_schema: AutoSchema) -> dict[str, str]:
        return {"type": "http", "scheme": "bearer"}


class RouteSchema(AutoSchema):
    def get_description(self) -> str:  # type: ignore[override]
        """From the handler's docstring, or the resource's own; never from a base view's."""
        view: Any = self.view
        text = getattr(view, self.method.lower()).__doc__ or type(view).__doc__ or ""
        return (
            f"{' '.join(text.split())}\n\nLeast role: {view.roles.get(self.method) or 'any token'}."
        ).strip()

    def get_tags(self) -> list[str]:
        return [type(self.view).__module__.rpartition(".")[2]]

    def get_override_parameters(self) -> list[Any]:
        if self.method == "POST":
            text = f"A repeat within {idempotency.KEPT_FOR.days} days gets the first answer again."
            pattern = idempotency.KEY_PATTERN
            return [
                OpenApiParameter(
                    idempotency.HEADER,
                    str,
                    "header",
                    description=text,
                    pattern=pattern,
                ),
            ]
        view: Any = self.view
        return (
            [query for query in (view.filters, PageQuery) if query().fields]
            if self._is_list_view()
            else []
        )

    def _is_list_view(self, serializer: Any = None) -> bool:
        if serializer is not None and getattr(serializer, "many", False):
            return True
        return self.method == "GET" and hasattr(self.view, "filters")

    def _get_response_bodies(self, direction: Direction = "response") -> Any:
        possible = {
            "403": bool(getattr(self.view, "roles", {}).get(self.method)),
            "404": "{" in self.path,
        }
        possible |= {"409": self.method != "GET", "422": self.method == "POST"}
        content = {"application/json": {"schema": self.resolve_serializer(Error, direction).ref}}
        errors = {
            status: {"description": text, "content": content}
            for status, text in _ERRORS.items()
            if possible.get(status, True)
        }
        return dict(sorted((errors | super()._get_response_bodies(direction)).items()))
