from functools import cached_property
from typing import Any

from django.db.models import Prefetch, QuerySet
from django.urls import path
from drf_spectacular.utils import extend_schema
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from accounts import people
from accounts.models import Grant, Role, User
from accounts.second_person import usernames
from settlement.api.serializers import Input, Output, Shape
from settlement.api.views import ApiView, ListView, find
from settlement.lists.filters import Filters

EVERYWHERE = "On every account. Empty for someone who has only grants."


class PersonSerializer(Output):
    name = serializers.CharField(source="username")
    role = serializers.CharField(help_text=EVERYWHERE)
    email = serializers.CharField(help_text="Empty if there is none.")
    active = serializers.BooleanField(source="is_active")
    grants = serializers.SerializerMethodField(
        help_text="The role granted on each account, by slug.",
    )
    has_password = serializers.BooleanField(source="has_usable_password")
    has_second_factor = serializers.SerializerMethodField()
    confirmed = serializers.SerializerMethodField(
        help_text="Whether the login counts as a second person to everyone.",
    )
    credentials_set_by = serializers.SerializerMethodField(
        help_text="The people who could sign in as this login. Empty once it is confirmed.",
    )
    credentials_version = serializers.CharField(
        help_text="Changes whenever one of the login's credentials is set.",
    )

    class Meta:
        model = User
        fields = (
            "name",
            "role",
            "email",
            "active",
            "grants",
            "has_password",
            "has_second_factor",
            "last_login",
            "confirmed",
            "credentials_set_by",
            "credentials_version",
        )

    @cached_property
    def _usernames(self) -> dict[int, str]:
        return usernames()

    def get_confirmed(self, user: User) -> bool:
        return not user.credentials_set_by

    def get_credentials_set_by(self, user: User) -> list[str]:
        names = self._usernames
        return sorted(names[pk] for pk in user.credentials_set_by)

    def get_grants(self, user: User) -> dict[str, str]:
        return {grant.account.slug: grant.role for grant in user.grants.all()}

    def get_has_second_factor(self, user: User) -> bool:
        return hasattr(user, "second_factor") and user.second_factor.confirmed


class GrantSerializer(Shape):
    name = serializers.CharField(source="user.username")
    role = serializers.CharField()


class Vouching(Input):
    credentials_version = serializers.CharField(
        max_length=64,
        help_text=(
            "As it was before you asked the person. A later reset then refuses the confirmation."
        ),
    )


class NewPerson(Input):
    name = serializers.CharField(max_length=150)
    role = serializers.ChoiceField(Role.choices, allow_blank=True, help_text=EVERYWHERE)
    email = serializers.EmailField(
        required=False,
        max_length=254,
        help_text="What single sign-on goes by.",
    )


class PersonChange(Input):
    role = serializers.ChoiceField(
        Role.choices,
        required=False,
        allow_blank=True,
        help_text=EVERYWHERE,
    )
    active = serializers.BooleanField(
        required=False,
        help_text="False also ends their sessions and tokens.",
    )


class Confirmation(Input):
    """A token alone changes nobody's credentials."""

    your_password = serializers.CharField(
        required=False,
        trim_whitespace=False,
        help_text="If you have one.",
    )
    your_code = serializers.CharField(required=False, help_text="If you have a second factor.")


class NewPassword(Confirmation):
    password = serializers.CharField(trim_whitespace=False, max_length=1000)


class NewEmail(Confirmation):
    email = serializers.EmailField(allow_blank=True, max_length=254)


class GrantChange(Input):
    role = serializers.ChoiceField(Role.choices)


class PeopleFilters(Filters):
    role = serializers.ChoiceField(Role.choices)
    active = serializers.BooleanField(source="is_active")
    email = serializers.CharField(source="email__iexact")


class GrantFilters(Filters):
    role = serializers.ChoiceField(Role.choices)


class AboutPeople(ApiView):
    serializer_class = PersonSerializer

    def get_queryset(self) -> QuerySet[User]:
        grants = Prefetch("grants", Grant.objects.select_related("account"))
        return (
            people.everyone(actor=self.actor)
            .select_related("second_factor")
            .prefetch_related(grants)
        )

    def person(self, name: str) -> User:
        return find(self.get_queryset(), username__iexact=name)

    def change(self, name: str, use_case: Any, shape: type[Input]) -> Response:
        use_case(actor=self.actor, user=self.person(name), **self.read(shape))
        return self.show(self.person(name))


class People(AboutPeople, ListView):
    roles = {"GET": Role.ADMIN, "POST": Role.ADMIN}
    filters = PeopleFilters

    @extend_schema(request=NewPerson, responses={201: PersonSerializer})
    def post(self, request: Request) -> Response:
        """Add a person. They have no password until one is set with `reset-password/`."""
        return self.show(people.add_user(actor=self.actor, **self.read(NewPerson)), 201)


class OnePerson(AboutPeople):
    roles = {"GET": Role.ADMIN, "PATCH": Role.ADMIN}

    def get(self, request: Request, name: str) -> Response:
        return self.show(self.person(name))

    @extend_schema(request=PersonChange)
    def patch(self, request: Request, name: str) -> Response:
        """Change a role, or deactivate. The last active admin stays."""
        return self.change(name, people.change_user, PersonChange)


class ResetPassword(AboutPeople):
    """Give someone a new password, and end their sessions."""

    roles = {"POST": Role.ADMIN}

    @extend_schema(request=NewPassword)
    def post(self, request: Request, name: str) -> Response:
        return self.change(name, people.reset_password, NewPassword)


class ResetSecondFactor(AboutPeople):
    """Remove someone's authenticator and recovery codes, and end their sessions."""

    roles = {"POST": Role.ADMIN}

    @extend_schema(request=Confirmation)
    def post(self, request: Request, name: str) -> Response:
        return self.change(name, people.reset_second_factor, Confirmation)


class SetEmail(AboutPeople):
    """Set the address that single sign-on goes by.

    This undoes any earlier link, and ends their sessions.
    """

    roles = {"POST": Role.ADMIN}

    @extend_schema(request=NewEmail)
    def post(self, request: Request, name: str) -> Response:
        return self.change(name, people.set_email, NewEmail)


class ConfirmPerson(AboutPeople):
    """Vouch that only its owner can use this login, and end its sessions.

    No admin who set it up may do so.
    """

    roles = {"POST": Role.ADMIN}

    @extend_schema(request=Vouching)
    def post(self, request: Request, name: str) -> Response:
        return self.change(name, people.confirm_user, Vouching)


class Grants(ListView):
    """Who has a role on this account alone."""

    roles = {"GET": Role.ADMIN}
    serializer_class = GrantSerializer
    filters = GrantFilters

    def get_queryset(self) -> QuerySet[Grant]:
        return people.grants_on(actor=self.actor, account=self.account)


class OneGrant(ApiView):
    roles = {"PUT": Role.ADMIN, "DELETE": Role.ADMIN}
    serializer_class = GrantSerializer

    @extend_schema(request=GrantChange)
    def put(self, request: Request, slug: str, name: str) -> Response:
        """Give someone a role on this account.

        It adds to their role on every account, and never lowers it.
        """
        user, role = find(User.objects.all(), username__iexact=name), self.read(GrantChange)["role"]
        people.set_grant(actor=self.actor, user=user, account=self.account, role=role)
        return self.show({"user": user, "role": role})

    def delete(self, request: Request, slug: str, name: str) -> Response:
        grant = find(
            people.grants_on(actor=self.actor, account=self.account),
            user__username__iexact=name,
        )
        people.set_grant(actor=self.actor, user=grant.user, account=self.account, role="")
        return Response(status=204)


urlpatterns = [
    path("people/", People.as_view()),
    path("people/<str:name>/", OnePerson.as_view()),
    path("people/<str:name>/reset-password/", ResetPassword.as_view()),
    path("people/<str:name>/reset-second-factor/", ResetSecondFactor.as_view()),
    path("people/<str:name>/set-email/", SetEmail.as_view()),
    path("people/<str:name>/confirm/", ConfirmPerson.as_view()),
    path("accounts/<slug:slug>/grants/", Grants.as_view()),
    path("accounts/<slug:slug>/grants/<str:name>/", OneGrant.as_view()),
]
