from datetime import datetime
from functools import cached_property
from typing import Any

from django.db.models import QuerySet
from django.urls import path
from django.utils import timezone
from rest_framework import serializers

from accounts.models import Role
from kraken_gateway.names import funds_asset
from settlement.api.serializers import Output
from settlement.api.views import ListView
from settlement.lists.filters import Filters
from settlement.mirror.balances import standing_balances
from settlement.mirror.feeds import wallet_name
from settlement.mirror.freshness import feeds_with_state
from settlement.mirror.models import Balance, Source


class BalanceSerializer(Output):
    changed_at = serializers.DateTimeField(
        source="seen_at",
        help_text="When these figures were first seen.",
    )
    read_at = serializers.SerializerMethodField(help_text="When Kraken last confirmed them.")
    stale = serializers.SerializerMethodField()
    counts_as = serializers.SerializerMethodField(
        help_text="The asset that this holding pays for: USD for USD.F.",
    )

    class Meta:
        model = Balance
        fields = (
            "wallet",
            "asset",
            "raw_asset",
            "counts_as",
            "balance",
            "available",
            "credit",
            "credit_used",
            "changed_at",
            "read_at",
            "stale",
        )
        extra_kwargs = {
            "available": {"help_text": "Cash: the balance, less holds and credit that is in use."},
            "credit": {
                "help_text": "The size of the Spot credit line. No part of it is in `available`.",
            },
        }

    def get_counts_as(self, balance: Balance) -> str:
        return funds_asset(balance.asset)

    def get_read_at(self, balance: Balance) -> datetime | None:
        feed = self._feeds.get(balance.wallet)
        return feed.complete_until if feed else None

    def get_stale(self, balance: Balance) -> bool:
        feed = self._feeds.get(balance.wallet)
        return feed is None or feed.state != "fresh"

    @cached_property
    def _feeds(self) -> dict[str, Any]:
        feeds = feeds_with_state([self.context["view"].account], timezone.now()).filter(
            source=Source.BALANCES,
        )
        return {wallet_name(feed): feed for feed in feeds}


class BalanceFilters(Filters):
    asset = serializers.CharField()
    wallet = serializers.CharField()


class Balances(ListView):
    """The latest balance of each asset in each wallet."""

    roles = {"GET": Role.VIEWER}
    serializer_class = BalanceSerializer
    filters = BalanceFilters
    ordering = ("wallet", "asset")

    def get_queryset(self) -> QuerySet[Balance]:
        return standing_balances(self.account)


urlpatterns = [path("accounts/<slug:slug>/balances/", Balances.as_view())]
