"""The views that every resource builds on.

For examples, resources/trades.py has a list and resources/accounts.py has some writes.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any, TypeVar

from django.db.models import Model, QuerySet
from django.http import HttpResponseBase
from django.utils.cache import add_never_cache_headers
from rest_framework import exceptions, generics
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.serializers import BaseSerializer, ChoiceField

from accounts.access import Actor
from accounts.errors import BadInput, Forbidden
from accounts.models import Account
from settlement.api import csv_export, idempotency, paging
from settlement.api.errors import NotFound
from settlement.api.json import check_text
from settlement.api.serializers import Input, Shape, refuse_unknown_fields
from settlement.lists.filters import Filters
from settlement.lists.listing import Listing
from settlement.lists.paging import Ordering

ANYONE = ""  # as a role: any valid token, even that of someone who has only grants
M = TypeVar("M", bound=Model)
T = TypeVar("T")


class ApiView(generics.GenericAPIView[Any]):
    """Sets `actor`, and under a route with `<slug:slug>`, `account`.

    Handlers take the route's other parts.
    """

    roles: Mapping[str, str] = {}  # the least role for each method; a method left out is refused
    # False where a POST calls Kraken or runs the checks. An Idempotency-Key then opens no
    # transaction around the POST.
    atomic = True
    http_method_names = ["get", "head", "post", "put", "patch", "delete"]
    permission_classes = ()
    actor: Actor
    account: Account

    def initial(self, request: Request, *args: Any, **kwargs: Any) -> None:
        super().initial(request, *args, **kwargs)
        if not isinstance(request.auth, Actor):
            raise exceptions.NotAuthenticated("Send a token, as Authorization: Bearer <token>.")
        self.actor = request.auth
        check_text([request.path, dict(request.query_params.lists())], "The address")
        account = None
        if "slug" in kwargs:
            account = self.account = find(self.actor.accounts(), slug=kwargs["slug"])
        self._check_role(str(request.method), account)
        if "Transfer-Encoding" in request.headers and not request.headers.get("Content-Length"):
            # Django would read none of it
            raise BadInput("length_required", "Send the body with a Content-Length.")
        if request.method == "POST" and idempotency.HEADER in request.headers:
            act = partial(getattr(self, "post"), request, *args, **kwargs)  # noqa: B009
            role = self.actor.role(account)
            self.post = lambda *_, **__: idempotency.answer_once(
                request,
                act,
                role=role,
                atomic=self.atomic,
            )

    def finalize_response(
        self,
        request: Request,
        response: Response,
        *args: Any,
        **kwargs: Any,
    ) -> Response:
        add_never_cache_headers(response)
        return super().finalize_response(request, response, *args, **kwargs)

    def read(self, shape: type[BaseSerializer[Any]]) -> dict[str, Any]:
        """The checked body."""
        body = shape(data=self.request.data, context=self.get_serializer_context())
        body.is_valid(raise_exception=True)
        return dict(body.validated_data)

    def read_by_kind(self, kinds: Mapping[str, tuple[type[Input], T]]) -> tuple[T, dict[str, Any]]:
        """Check a body whose `kind` field says which shape it has.

        `kinds` maps each kind to its shape and to some value, such as a use case. The result is
        that value and the body's other fields.
        """
        any_kind = type("AnyKind", (Shape,), {"kind": ChoiceField(list(kinds))})
        shape, meaning = kinds[self.read(any_kind)["kind"]]
        return meaning, {name: value for name, value in self.read(shape).items() if name != "kind"}

    def show(self, record: object, status: int = 200) -> Response:
        """Answer with one record, in the shape of `serializer_class`."""
        return Response(self.get_serializer(record).data, status)

    def _check_role(self, method: str, account: Account | None) -> None:
        if method not in self.allowed_methods:
            raise exceptions.MethodNotAllowed(method)
        role = self.roles.get("GET" if method == "HEAD" else method)
        if role is None:
            raise Forbidden("permission_denied", "This route is open to no role.")
        self.actor.require(role, account)


class ListView(ApiView):
    """A list in pages, or whole with `?format=csv`.

    Give `roles`, `serializer_class` and `listing`. A list that only the API shows may give
    `filters`, `ordering` and `get_queryset` in place of `listing`.
    """

    listing: Listing | None = None
    filters: type[Filters] = Filters
    ordering: Ordering = ("-id",)
    pagination_class = paging.KeysetPages
    schema = csv_export.ListSchema()
    _as_csv = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.listing:
            cls.filters = cls.listing.filters

    def get_queryset(self) -> QuerySet[Any]:
        return self.listing.detailed_rows(self) if self.listing else super().get_queryset()

    def get(self, request: Request, **route: Any) -> HttpResponseBase:
        if repeated := [name for name, values in request.query_params.lists() if len(values) > 1]:
            raise exceptions.ValidationError({name: ["Give this once."] for name in repeated})
        self._as_csv = csv_export.wants_csv(request.query_params.dict())
        not_filters = (csv_export.PARAMETER, *(() if self._as_csv else paging.PARAMETERS))
        query = {
            name: value for name, value in request.query_params.items() if name not in not_filters
        }
        filters = self.filters(data=query, context=self.get_serializer_context())
        refuse_unknown_fields(filters, query)
        filters.is_valid(raise_exception=True)
        if self.listing:
            self.ordering = self.listing.ordering_for(query)
        rows = filters.narrow(self.get_queryset())
        if self._as_csv:
            return csv_export.as_csv(self, rows.order_by(*self.ordering))
        page = self.paginate_queryset(rows)
        return self.get_paginated_response(self.get_serializer(page, many=True).data)

    def paginate_queryset(self, queryset: Any) -> list[Any] | None:
        """One page of the rows, or during an export the whole chunk that is passed in.

        A view that overrides this to add something to a page thus adds it to the export too.
        """
        return list(queryset) if self._as_csv else super().paginate_queryset(queryset)


def find(rows: QuerySet[M], **lookup: Any) -> M:
    """The one row, or a 404. A row that is hidden from the caller looks like an absent one."""
    found = rows.filter(**lookup).first()
    if found is None:
        raise NotFound(f"There is no such {rows.model._meta.verbose_name}.")
    return found
