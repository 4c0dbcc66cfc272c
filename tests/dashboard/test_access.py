import re

import pytest
from django.test import Client
from django.urls import reverse

from accounts.access import SERVICE
from accounts.models import Grant
from accounts.people import set_password
from tests.dashboard.settings_support import new_account
from tests.dashboard.support import settling_pages, text, url
from tests.dashboard.tour import ENTRANCES, routes
from tests.world import person

MARKUP = '<img src=x onerror="alert(1)">'


@pytest.mark.parametrize("method", ["get", "post"])
def test_every_route_is_closed_when_signed_out(db, client, method):
    closed = [route for name, route in routes().items() if name not in ENTRANCES]
    assert len(closed) > 100
    for route in closed:
        response = getattr(client, method)(route)
        assert (response.status_code, response.url.split("?")[0]) == (302, reverse("login")), route


def test_signing_in_and_out(db, client):
    new_account()
    set_password(actor=person("admin"), user=person("operator").user, password="a long pass phrase")
    assert "firm" not in text(client.get("/", follow=True))
    wrong = client.post("/login/", {"username": "operator", "password": "wrong"})
    assert "do not match" in text(wrong)

    assert (
        client.post("/login/", {"username": "operator", "password": "a long pass phrase"}).url
        == "/"
    )
    assert "operator" in text(client.get("/"))
    client.post(reverse("logout"))
    assert client.get("/").status_code == 302


def test_a_form_sent_after_the_session_ended_says_that_it_was_not_accepted(db, client):
    user = person("operator").user
    set_password(actor=SERVICE, user=user, password="a long pass phrase")
    asked = client.post(url("approve", 1))

    page = client.post(
        asked.url,
        {"username": "operator", "password": "a long pass phrase"},
        follow=True,
    )

    assert (page.status_code, page["Allow"]) == (405, "POST")
    assert "was not accepted, and no money moved" in text(page)


def test_an_account_that_is_not_mine_does_not_exist(world, batch, make_world, visit):
    payment = world.request(batch, "USD")
    other = make_world(slug="other")
    outsider = person("outsider", role="")
    Grant.objects.create(user=outsider.user, account=other.account, role="admin")
    client = visit(outsider)

    for route in (route for route in routes().values() if route.startswith("/a/")):
        assert {client.get(route).status_code, client.post(route).status_code} <= {404, 405}, route
    assert client.get(url("batch", batch.pk, slug="other")).status_code == 404
    assert client.post(url("approve", payment.pk, slug="other")).status_code == 404
    for address in (
        "/",
        "/approvals/",
        f"/search/?q={payment.pk}",
        f"/search/?q={world.firm.trades[0].id}",
    ):
        assert batch.kraken_id not in text(client.get(address, follow=True))


def test_each_role_is_offered_and_allowed_only_its_own(world, batch, visit):
    payment = world.request(batch, "USD")
    viewer, operator = visit(person("viewer")), visit(world.operator)

    assert not re.search(
        "Request ETH|Approve|Reject|Cancel",
        text(viewer.get(url("batch", batch.pk))),
    )
    for client, address in [
        (viewer, url("create_batch")),
        (viewer, url("sync")),
        (viewer, url("request_legs", batch.pk)),
        (viewer, url("cancel", payment.pk)),
        (operator, url("approve", payment.pk)),
        (operator, url("reject", payment.pk)),
        (operator, url("approve_legs", batch.pk)),
    ]:
        response = client.post(address)
        assert response.status_code == 403, address
        assert "moved no money" in text(response)
    payment.refresh_from_db()
    assert payment.state == "awaiting_approval"


def test_nobody_approves_their_own_request(world, batch, visit):
    world.operator = world.approver
    payment = world.request(batch, "USD")
    client = visit(world.approver)

    assert "someone else must approve" in text(client.get("/approvals/"))
    assert client.post(url("approve", payment.pk)).status_code == 403
    assert (
        client.post(url("approve_legs", batch.pk), {"instruction": payment.pk}).status_code == 403
    )
    assert not payment.approvals.exists()


def test_pages_keep_text_as_text_and_hold_nothing_inline(world, visit):
    world.account.name = MARKUP
    world.account.save()
    world.firm.overstate_leg("USD", by="5")
    world.request(world.open_batch(), "USD", override_reason=MARKUP)
    world.account.breaks.update(
        summary=MARKUP,
        refs=[MARKUP],
        figures={"sides": [MARKUP] * 2, "rows": [[MARKUP] * 3]},
    )
    client = visit(world.admin)

    for address in [
        *settling_pages(world).values(),
        f"/search/?q={MARKUP}",
        f"{url('trades')}?side={MARKUP}",
    ]:
        response = client.get(address, follow=True)
        page = response.content.decode()
        assert response.status_code == 200, address
        assert "&lt;img src=x" in page
        assert not re.search(
            r"""<img src=x|<style|<script(?![^>]* src="/)|\s(style|on[a-z]+)=["']|="https?:""",
            page,
        )
        policy = response["Content-Security-Policy"]
        assert "default-src 'self'" in policy
        assert "unsafe-" not in policy


def test_error_pages_say_what_happened(db, visit, monkeypatch):
    operator = person("operator")
    assert "Nothing is here" in text(visit(operator).get("/nowhere/"))
    expired = visit(operator, enforce_csrf_checks=True).post(url("create_batch"))
    assert (expired.status_code, "no money moved" in text(expired)) == (403, True)

    monkeypatch.setattr("settlement.dashboard.pages.today.freshness", None)
    crashed = visit(operator, raise_request_exception=False).get("/")
    assert (crashed.status_code, "may have been recorded" in text(crashed)) == (500, True)


def test_demo_observe_and_pause_are_announced(make_world, visit, settings):
    world = make_world(mode="observe")
    client = visit(world.operator)
    assert "Demo." not in text(client.get("/"))
    settings.DEMO = True
    world.account.paused_reason = "Kraken rejected the key."
    world.account.save()

    assert "Demo." in text(Client().get("/login/"))
    for address in ("/", url("batches")):
        page = text(client.get(address))
        assert all(
            banner in page
            for banner in ("Demo.", "Observe mode.", "firm is paused.", "rejected the key")
        )
    assert "observe mode" in text(
        client.post(url("create_batch"), {"asset_kind": "currency"}, follow=True),
    )
