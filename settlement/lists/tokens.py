"""API tokens: a person's own or, for an admin, everyone's."""

from django.db.models import QuerySet
from rest_framework import serializers

from accounts.auth import tokens
from accounts.models import Token
from settlement.lists.filters import Filters
from settlement.lists.listing import Listing


class TokenFilters(Filters):
    owner = serializers.CharField(source="user__username__iexact")
    live = serializers.BooleanField(help_text="Neither revoked nor expired.")

    def filter_live(self, rows: QuerySet[Token], wanted: bool) -> QuerySet[Token]:
        return tokens.live(rows) if wanted else rows.exclude(pk__in=tokens.live(rows))


TOKENS = Listing(
    rows=lambda reader: tokens.visible_tokens(actor=reader.actor),
    filters=TokenFilters,
)
