"""What bodies, filters and answers are made of."""

from collections.abc import Mapping
from decimal import Decimal
from typing import Any

from django.db.models import JSONField, QuerySet
from drf_spectacular.utils import extend_schema_field
from rest_framework import serializers
from rest_framework.fields import empty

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


class BatchId(serializers.CharField):
    """Kraken's id of one of the account's batches. Its value is the batch."""

    def run_validation(self, data: Any = empty) -> Any:
        kraken_id = super().run_validation(data)
        batch = self.context["view"].account.batches.filter(kraken_id=kraken_id).first()
        if batch is None:
            raise serializers.ValidationError(f"There is no batch {kraken_id}.")
        return batch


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
    """A body.

    A field that it does not know is refused, since a misspelt one would otherwise be lost.
    """

    def to_internal_value(self, data: Any) -> Any:
        unknown = (
            [name for name in data if name not in self.fields] if isinstance(data, Mapping) else []
        )
        if unknown:
            cause = f"Not known here. Known: {', '.join(self.fields) or 'none'}."
            raise serializers.ValidationError({name: [cause] for name in unknown})
        return super().to_internal_value(data)


class Filters(Input):
    """A list's query.

    A field's `source` is its ORM lookup, unless a method `filter_<source>(rows, value)` exists.
    """

    def get_fields(self) -> dict[str, serializers.Field[Any, Any, Any, Any]]:
        fields = super().get_fields()
        for field in fields.values():
            field.required = False
        return fields

    def narrow(self, rows: QuerySet[Any]) -> QuerySet[Any]:
        for lookup, value in self.validated_data.items():
            method = getattr(self, f"filter_{lookup}", None)
            rows = method(rows, value) if method else rows.filter(**{lookup: value})
        return rows
