"""What holds for every route."""

import json
from datetime import timedelta
from itertools import product
from urllib.parse import urlencode

import pytest
from django.test import Client
from django.utils import timezone

from accounts.access import SERVICE, rank
from accounts.auth.tokens import revoke_token
from accounts.models import Account, Grant, Role
from settlement.api.resources.me import Me
from settlement.api.views import ANYONE, ApiView
from tests.api.routes import LISTS, ROUTES, UNDER_ACCOUNT, WRITES
from tests.api.support import ROOT, Caller, refusal

DESCRIPTIONS = ("schema/", "docs/")


@pytest.fixture(autouse=True)
def account(db):
    return Account.objects.create(slug="firm", name="Firm")


@pytest.fixture
def admin():
    return Caller("admin")


def test_every_view_declares_a_role():
    for route in ROUTES:
        assert issubclass(route.view, ApiView), route
        assert route.role in (*Role.values, ANYONE), route
        assert route.pattern.endswith("/"), route
        assert route in UNDER_ACCOUNT or not route.pattern.startswith("accounts/<"), route


def test_a_view_that_declares_no_role_is_refused(admin, monkeypatch):
    monkeypatch.setattr(Me, "roles", {})

    assert refusal(admin.get("me/")) == (403, "permission_denied")


def test_only_a_live_token_gets_in(clock):
    revoked, expired, gone = (
        Caller("admin"),
        Caller("admin", expires_at=timezone.now() + timedelta(1)),
        Caller("viewer"),
    )
    revoke_token(actor=SERVICE, token=revoked.token)
    clock.shift(timedelta(2))
    gone.user.is_active = False
    gone.user.save()
    strangers = [
        Client(headers={"Authorization": value})
        for value in ("Bearer", "Bearer prt_x", "Basic eDp5")
    ]

    for route, client in product(
        ROUTES,
        (Client(), revoked.client, expired.client, gone.client, *strangers),
    ):
        reply = route.call(client)
        assert refusal(reply)[0] == 401, route
        assert reply["WWW-Authenticate"].startswith("Bearer"), route


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES, ids=str)
def test_a_session_opens_only_the_schema_and_its_viewer(route, admin, client):
    client.force_login(admin.user)

    assert route.call(client).status_code == (200 if route.pattern in DESCRIPTIONS else 401)


def test_an_account_that_the_caller_may_not_see_looks_absent():
    guest = Caller("guest", role="")
    Grant.objects.create(
        user=guest.user,
        account=Account.objects.create(slug="own", name="Own"),
        role="admin",
    )

    for route in UNDER_ACCOUNT:
        hidden, absent = route.call(guest.client), route.call(guest.client, slug="absent")
        assert refusal(hidden) == (404, "not_found"), route
        assert hidden.json() == absent.json(), route


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES, ids=str)
def test_each_role_includes_the_one_before_and_a_token_can_lower_it(route):
    for role in Role.values:
        for caller in (Caller(role), Caller("admin", ceiling=role)):
            status = route.call(caller.client).status_code
            assert status < 500
            assert (status == 403) == (rank(role) < rank(route.role)), role


@pytest.mark.parametrize("route", LISTS, ids=str)
def test_lists_refuse_what_they_do_not_understand(route, admin):
    reply = route.call(admin.client)
    if reply.status_code == 404 and route.names_a_record:
        pytest.skip("the list lies under a record")

    assert set(reply.json()) == {"results", "next"}
    assert refusal(route.call(admin.client, query="cursor=abc")) == (400, "invalid_cursor")
    for query in ("colour=red", "limit=0", "limit=1001", "limit=x", "limit=1&limit=2"):
        reply = route.call(admin.client, query=query)
        assert refusal(reply) == (400, "invalid")
        assert list(reply.json()["fields"]) == [query.partition("=")[0]]


@pytest.mark.slow
@pytest.mark.parametrize("route", LISTS, ids=str)
def test_no_filter_value_crashes_a_list(route, admin):
    for name in route.view.filters().fields:
        for value in (
            "",
            "x",
            "\0",
            "9" * 40,
            "1e999999",
            "NaN",
            "0001-01-01T00:00+14:00",
            "9999-12-31T23:59-14:00",
        ):
            assert route.call(admin.client, query=urlencode({name: value})).status_code in (
                200,
                400,
                404,
            )


@pytest.mark.slow
@pytest.mark.parametrize("route", [route for route in ROUTES if "<" in route.pattern], ids=str)
def test_no_id_crashes_a_route(route, admin):
    for sample in ("9" * 30, "9" * 5000, "%00", "%ED%A0%80", "%FF"):
        assert refusal(route.call(admin.client, slug=sample, sample=sample))[0] in (400, 404)
        assert route.call(admin.client, sample=sample).status_code < 500


@pytest.mark.slow
@pytest.mark.parametrize("route", WRITES, ids=str)
def test_a_write_refuses_a_body_that_it_does_not_understand(route, admin):
    for body in ("{", "[]", json.dumps({"colour": "red"})):
        status, _ = (
            refusal(route.call(admin.client, body=body)) if route.method != "DELETE" else (400, "")
        )
        assert status == 400 or (status == 404 and route.names_a_record)


@pytest.mark.parametrize(
    ("body", "code"),
    [
        ('{"name": ', "parse_error"),
        (b'{"name": "\xff"}', "parse_error"),
        ('{"name": NaN}', "parse_error"),
        ('{"name": "a", "name": "b"}', "parse_error"),
        ('{"name": 1e9999999999999999999999}', "parse_error"),
        ('{"name": %s}' % ("9" * 5000), "parse_error"),
        ("[" * 100_000, "parse_error"),
        ("null", "parse_error"),
        (r'{"name": "a\u0000"}', "invalid_text"),
        (r'{"credentials": {"\ud800": 2}}', "invalid_text"),
        (" " * 3_000_000, "body_too_large"),
    ],
    ids=lambda value: repr(value[:24]),
)
def test_an_unreadable_body_is_a_400(admin, body, code):
    assert refusal(admin.patch("accounts/firm/", body)) == (400, code)


def test_a_form_is_not_taken_for_json(admin):
    assert refusal(admin.upload("accounts/", {"slug": "desk"})) == (400, "unsupported_media_type")


def test_a_chunked_body_is_not_taken_for_an_empty_one(admin):
    reply = admin.client.patch(f"{ROOT}accounts/firm/", headers={"Transfer-Encoding": "chunked"})

    assert refusal(reply) == (400, "length_required")


@pytest.mark.parametrize(
    "address",
    ["/api/", "/api/v2/me/", "/api/v1/nothing/", "/api/v1/accounts"],
)
def test_an_unknown_route_has_the_same_shape(address):
    assert refusal(Client(enforce_csrf_checks=True).post(address)) == (404, "not_found")


def test_a_wrong_method_is_told_the_right_ones(admin):
    reply = admin.client.delete(f"{ROOT}accounts/firm/", headers={"Accept": "text/html"})

    assert refusal(reply) == (405, "method_not_allowed")
    assert set(reply["Allow"].split(", ")) == {"GET", "HEAD", "PATCH"}


def test_a_wrong_host_has_the_same_shape(admin):
    assert refusal(admin.client.get(f"{ROOT}me/", headers={"Host": "elsewhere.invalid"})) == (
        400,
        "bad_request",
    )


def test_a_crash_has_the_same_shape_and_tells_only_the_log(admin, monkeypatch, caplog):
    monkeypatch.setattr(Me, "get", lambda *_: 1 / 0)
    admin.client.raise_request_exception = False

    reply = admin.get("me/")

    assert refusal(reply) == (500, "server_error")
    assert "ZeroDivisionError" in caplog.text
    assert b"Zero" not in reply.content
