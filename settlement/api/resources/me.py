from django.urls import path
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from settlement.api.serializers import Shape
from settlement.api.views import ANYONE, ApiView


class Caller(Shape):
    name = serializers.CharField()
    role = serializers.CharField(
        help_text="On every account. Empty for someone who has only grants.",
    )
    accounts = serializers.DictField(
        child=serializers.CharField(),
        help_text="The role on each account, by slug.",
    )


class Me(ApiView):
    """Whose token this is, and what it may do."""

    roles = {"GET": ANYONE}
    serializer_class = Caller

    def get(self, request: Request) -> Response:
        roles = {account.slug: self.actor.role(account) for account in self.actor.accounts()}
        return self.show({"name": self.actor.name, "role": self.actor.role(), "accounts": roles})


urlpatterns = [path("me/", Me.as_view())]
