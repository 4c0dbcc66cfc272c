"""The base serializers and fields that request bodies and answers are made of."""

from collections.abc import Mapping
from decimal import Decimal
from typing import Any

from django.db.models import JSONField
from drf_spectacular.utils import extend_schema_field
from rest_framework import serializers

from settlement.db import AmountField, plain


@extend_schema_field({"type": "string", "format": "decimal", "example": "32012.80"})
class Amount(serializers.Field[Decimal, Any, str, Any]):
    """Exact, with the decimals that it came with."""

    def to_representation(self, value: Decimal) -> str:
        return plain(Decimal(value))

    def to_internal_value(self, data: Any) -> Decimal:
        checked = serializers.DecimalField(max_digits=38, decimal_places=18).run_validation(data)
        assert checked is not None
        return Decimal(str(data))


@extend_schema_field({"type": "object", "additionalProperties": True})
class JsonObject(serializers.JSONField):
    """Plain JSON would be described as anything or null, which null fits twice."""


class Shape(serializers.Serializer[Any]):
    """An answer that is not a model's row."""


class Output(serializers.ModelSerializer[Any]):
    """A model's row as an answer."""

    serializer_field_mapping = {
        **serializers.ModelSerializer.serializer_field_mapping,
        AmountField: Amount,
        JSONField: JsonObject,
    }

    def include_extra_kwargs(self, kwargs: Any, extra_kwargs: Any) -> Any:
        # A read-only field forgets that it may be empty, which the schema of a choice has to say.
        blank = {"allow_blank": True} if kwargs.get("allow_blank") else {}
        return {
            **super().include_extra_kwargs(kwargs, {**extra_kwargs, "read_only": True}),
            **blank,
        }


class Input(Shape):
    """A request's body, in which an unknown field is refused."""

    def to_internal_value(self, data: Any) -> Any:
        refuse_unknown_fields(self, data)
        return super().to_internal_value(data)


def refuse_unknown_fields(shape: serializers.Serializer[Any], data: object) -> None:
    """A misspelt field or filter would otherwise be ignored without a word."""
    given = data if isinstance(data, Mapping) else {}
    if unknown := [name for name in given if name not in shape.fields]:
        cause = f"Not known here. Known: {', '.join(shape.fields) or 'none'}."
        raise serializers.ValidationError({name: [cause] for name in unknown})
