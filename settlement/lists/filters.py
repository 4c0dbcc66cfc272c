"""How a list's filters are declared.

The API takes them as query parameters, and the dashboard builds a form from them.
"""

from typing import Any, Protocol

from django.db.models import QuerySet
from rest_framework import serializers
from rest_framework.fields import empty

from accounts.access import Actor
from accounts.models import Account


class Reader(Protocol):
    """Who is reading a list, and about which account: an API view, or a dashboard `Visit`."""

    @property
    def actor(self) -> Actor: ...

    @property
    def account(self) -> Account: ...


class Filters(serializers.Serializer[Any]):
    """A list's filters, with one optional field for each.

    A field's `source`, which by default is its name, is the ORM lookup that it narrows by. Where a
    lookup is not enough, write a method `filter_<source>(rows, value)`. The serializer's context
    holds the `Reader` under the key "view".
    """

    @property
    def reader(self) -> Reader:
        reader: Reader = self.context["view"]
        return reader

    def get_fields(self) -> dict[str, serializers.Field[Any, Any, Any, Any]]:
        fields = super().get_fields()
        for field in fields.values():
            field.required = False
        return fields

    def narrow(self, rows: QuerySet[Any]) -> QuerySet[Any]:
        """The rows that pass every filter that was given."""
        for lookup, value in self.validated_data.items():
            method = getattr(self, f"filter_{lookup}", None)
            rows = method(rows, value) if method else rows.filter(**{lookup: value})
        return rows


class BatchId(serializers.CharField):
    """Kraken's id of one of the account's batches. The validated value is the batch itself."""

    def run_validation(self, data: Any = empty) -> Any:
        kraken_id = super().run_validation(data)
        batch = self.context["view"].account.batches.filter(kraken_id=kraken_id).first()
        if batch is None:
            raise serializers.ValidationError(f"There is no batch {kraken_id}.")
        return batch
