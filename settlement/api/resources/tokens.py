from typing import Any

from django.urls import path
from drf_spectacular.utils import extend_schema
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from accounts.auth import tokens
from accounts.models import Role, Token
from settlement.api.idempotency import KeyReused
from settlement.api.serializers import Input, Output
from settlement.api.views import ANYONE, ApiView, ListView, find
from settlement.lists.tokens import TOKENS


class TokenSerializer(Output):
    owner = serializers.CharField(source="user.username")
    role = serializers.CharField(help_text="A ceiling on its owner's roles. Empty for none.")
    made_by = serializers.IntegerField(
        source="parent_id",
        allow_null=True,
        help_text="The token that made it.",
    )

    class Meta:
        model = Token
        fields: tuple[str, ...] = (
            "id",
            "owner",
            "name",
            "role",
            "made_by",
            "created_at",
            "expires_at",
            "revoked_at",
        )


class TokenWithSecretSerializer(TokenSerializer):
    secret = serializers.SerializerMethodField(help_text="Shown only this once.")

    class Meta(TokenSerializer.Meta):
        fields = (*TokenSerializer.Meta.fields, "secret")

    def get_secret(self, token: Token) -> str:
        return str(self.context["secret"])


class NewToken(Input):
    name = serializers.CharField(max_length=100)
    role = serializers.ChoiceField(
        Role.choices,
        required=False,
        help_text="At most, and by default, this token's.",
    )
    expires_at = serializers.DateTimeField(
        required=False,
        help_text="At most, and by default, this token's.",
    )


class Tokens(ListView):
    """Your own tokens; for an admin, everyone's."""

    roles = {"GET": ANYONE, "POST": ANYONE}
    serializer_class = TokenSerializer
    listing = TOKENS

    @extend_schema(request=NewToken, responses={201: TokenWithSecretSerializer})
    def post(self, request: Request) -> Response:
        """Make a token for yourself.

        It cannot outrank or outlive this one, and is revoked with it.
        """
        assert self.actor.user
        token, secret = tokens.issue_token(
            actor=self.actor,
            user=self.actor.user,
            **self.read(NewToken),
        )
        return Response(TokenWithSecretSerializer(token, context={"secret": secret}).data, 201)

    def finalize_response(
        self,
        request: Request,
        response: Response,
        *args: Any,
        **kwargs: Any,
    ) -> Response:
        # A replay to another token, even of the same role, would hand it a secret that can outlive
        # it.
        if (
            response.status_code == 201
            and self.actor.token
            and response.data["made_by"] != self.actor.token.pk
        ):
            response = self.handle_exception(KeyReused("another token"))
        return super().finalize_response(request, response, *args, **kwargs)


class RevokeToken(ApiView):
    """End a token, and every token that it made. An admin may end anyone's."""

    roles = {"POST": ANYONE}
    serializer_class = TokenSerializer

    @extend_schema(request=None)
    def post(self, request: Request, pk: int) -> Response:
        self.read(Input)
        token = find(tokens.visible_tokens(actor=self.actor), pk=pk)
        tokens.revoke_token(actor=self.actor, token=token)
        token.refresh_from_db()
        return self.show(token)


urlpatterns = [
    path("tokens/", Tokens.as_view()),
    path("tokens/<int:pk>/revoke/", RevokeToken.as_view()),
]
