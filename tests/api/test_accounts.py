import base64
import logging

import pytest
from django.db import connection

from accounts.models import Account, Grant
from settlement.db import fetch
from settlement.jobs.models import Job
from settlement.mirror.key_pauses import pause
from settlement.mirror.lockouts import note_lockout
from tests.api.support import refusal

KEY = {"key": "the-public-half", "secret": base64.b64encode(b"the private half").decode()}
NEW = {"slug": "desk", "name": "Desk", "credentials": {"rest": KEY}}


def test_a_new_account_observes_and_shows_which_keys_it_has(api):
    reply = api("admin").post("accounts/", NEW | {"credentials": {"rest": KEY, "prime_ws": KEY}})

    assert reply.status_code == 201
    shown = reply.json()
    assert (shown["mode"], shown["tier"], shown["keys"]) == (
        "observe",
        "starter",
        ["prime_ws", "rest"],
    )
    assert shown["terms"]["leg_tolerance_units"] == "0.5"
    assert api("viewer").rows("accounts/") == [shown]
    assert Account.objects.get().key("rest").secret == KEY["secret"]
    assert refusal(api("admin").post("accounts/", NEW)) == (409, "slug_taken")


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"mode": "loud"}, "mode"),
        ({"slug": "a/b"}, "slug"),
        ({"teir": "pro"}, "teir"),
        ({"credentials": {}}, "credentials.rest"),
        ({"credentials": {"rest": {"key": "k"}}}, "credentials.rest.secret"),
        ({"credentials": {"rest": KEY | {"otp": "1"}}}, "credentials.rest.otp"),
        ({"credentials": {"rest": KEY, "spot": KEY}}, "credentials.spot"),
    ],
)
def test_a_bad_account_is_refused_by_field(api, change, named):
    reply = api("admin").post("accounts/", NEW | change)

    assert refusal(reply) == (400, "invalid")
    assert list(reply.json()["fields"]) == [named]
    assert not Account.objects.exists()


def test_secrets_reach_no_reply_no_log_and_no_table(api, caplog):
    caplog.set_level(logging.DEBUG)
    admin = api("admin")
    spoilt = [
        KEY | {"secret": KEY["secret"] + "!"},
        KEY["secret"],
        [KEY],
        {"key": KEY, "secret": [KEY["secret"]]},
    ]
    bodies = [
        NEW,
        NEW,
        *(NEW | {"slug": "b", "credentials": {"rest": key}} for key in spoilt),
        f'{{"a": {KEY}',
    ]
    replies = [admin.post("accounts/", body, key=f"key-{n}") for n, body in enumerate(bodies)]
    replies += [
        admin.patch("accounts/desk/", {"credentials": {"futures": KEY}}),
        admin.get("accounts/"),
    ]

    assert [reply.status_code for reply in replies] == [201, 409, 400, 400, 400, 400, 400, 200, 200]
    tables = [
        fetch(f"SELECT t::text FROM {table} t") for table in connection.introspection.table_names()
    ]
    seen = f"{[reply.content for reply in replies]} {caplog.text} {tables}"
    assert [secret for secret in (*KEY.values(), admin.secret) if secret in seen] == []


def test_a_patch_changes_only_what_it_gives(api):
    admin = api("admin")
    before = admin.post("accounts/", NEW).json()

    after = admin.patch("accounts/desk/", {"mode": "live"}).json()

    assert after == before | {"mode": "live"}
    assert refusal(admin.patch("accounts/desk/", {"terms": {"leg_tolerance_units": "9"}}))[0] == 400
    assert refusal(admin.patch("accounts/desk/", {"slug": "other"})) == (400, "invalid")


def test_a_paused_account_says_why_until_it_is_resumed(api):
    admin = api("admin")
    admin.post("accounts/", NEW)
    pause(Account.objects.get(), "Kraken rejects the key.")

    assert [one["paused_reason"] for one in admin.rows("accounts/", paused="true")] == [
        "Kraken rejects the key.",
    ]
    assert admin.post("accounts/desk/resume/").json()["paused_reason"] == ""
    assert admin.rows("accounts/", paused="true") == []
    assert refusal(admin.post("accounts/desk/resume/")) == (409, "not_paused")


def test_sync_wakes_the_accounts_jobs(api):
    api("admin").post("accounts/", NEW)
    before = Job.objects.get(kind="reconcile.run").wakes

    assert api("operator").post("accounts/desk/sync/").status_code == 202
    assert Job.objects.get(kind="reconcile.run").wakes > before


def test_a_grant_opens_its_own_account_and_no_other(api):
    for slug in ("desk", "other"):
        api("admin").post("accounts/", {"slug": slug, "credentials": {"rest": KEY | {"key": slug}}})
    guest = api("guest", role="")
    Grant.objects.create(user=guest.user, account=Account.objects.get(slug="desk"), role="operator")

    assert [one["slug"] for one in guest.rows("accounts/")] == ["desk"]
    assert guest.post("accounts/desk/sync/").status_code == 202
    assert guest.get("accounts/other/").json() == guest.get("accounts/absent/").json()
    assert guest.get("me/").json() == {
        "name": "guest",
        "role": "",
        "accounts": {"desk": "operator"},
    }


def test_one_key_cannot_serve_two_accounts_even_before_kraken_has_named_its_owner(api):
    api("admin").post("accounts/", NEW)

    assert refusal(api("admin").post("accounts/", NEW | {"slug": "again"})) == (
        409,
        "already_connected",
    )


def test_a_lockout_shows_in_the_api_and_the_dashboard(api, client):
    assert api("admin").post("accounts/", NEW).json()["locked_out_until"] is None
    note_lockout(None)
    client.force_login(api("admin").user)

    assert api("viewer").get("accounts/desk/").json()["locked_out_until"]
    assert "Waiting out a lockout" in client.get("/").text
