import pytest
from django.urls import reverse

from accounts.access import SERVICE
from accounts.models import Grant, Token, User
from accounts.people import set_password
from settlement.events.models import Destination
from tests.dashboard.settings_support import LOOPBACK, add_rows, filled, new_account, submit
from tests.dashboard.support import text, url
from tests.world import person

PHRASE = "a long pass phrase "
WEBHOOK = {"name": "Books", "url": LOOPBACK, "allow_internal": "on", "wanted": ["leg.*"]}


@pytest.fixture
def admin(db, visit):
    return visit(person("admin"))


def at(name, *args):
    return reverse(name, args=args)


def test_a_signing_secret_is_shown_once_and_a_reload_does_nothing_twice(admin):
    shown = submit(admin, at("add_destination", "webhook"), **WEBHOOK)
    webhook = Destination.objects.get()
    first = webhook.unseal()["secret"]
    assert first in text(shown)
    assert "no-store" in shown["Cache-Control"]
    assert first not in f"{dict(admin.session)} {text(admin.get(at('destination', webhook.pk)))}"
    assert not admin.cookies.get("messages")

    again = submit(admin, at("add_destination", "webhook"), **WEBHOOK)
    assert "already has this name" in text(again)
    assert b"path-is-secret" not in again.content

    rotation = filled(admin.get(at("rotate_secret", webhook.pk)))
    rotated, reloaded = (admin.post(at("rotate_secret", webhook.pk), rotation) for _ in range(2))
    held = Destination.objects.get().unseal()
    assert held["secret"] in text(rotated)
    assert (held["old_secret"], reloaded.status_code) == (first, 400)


def test_editing_keeps_the_address_unless_a_new_one_is_given(admin):
    submit(admin, at("add_destination", "webhook"), **WEBHOOK, account=new_account().pk)
    address = at("edit_destination", Destination.objects.get().pk)

    submit(admin, address, name="Ledger")
    webhook = Destination.objects.get()
    assert (webhook.name, webhook.account.slug, webhook.wanted, webhook.active) == (
        "Ledger",
        "firm",
        ["leg.*"],
        True,
    )
    assert webhook.unseal()["url"] == LOOPBACK

    submit(admin, address, url=f"{LOOPBACK}/2")
    assert Destination.objects.get().unseal()["url"] == f"{LOOPBACK}/2"


def test_channels_are_added_tested_and_removed(admin):
    submit(
        admin,
        at("add_destination", "email"),
        name="Desk",
        recipients="desk@example.com, risk@example.com",
    )
    channel = Destination.objects.get()
    assert channel.recipients == ["desk@example.com", "risk@example.com"]
    assert "Saved." in text(submit(admin, at("edit_destination", channel.pk)))
    assert "A test" in text(admin.post(at("test_destination", channel.pk), follow=True))
    assert channel.deliveries.count() == 1
    admin.post(at("remove_destination", channel.pk))
    assert not Destination.objects.exists()


def test_failed_deliveries_are_resent_one_by_one_or_together(admin):
    account = new_account()
    for number in range(3):
        add_rows(account, number)
    webhook = Destination.objects.earliest("id")
    failed = webhook.deliveries.filter(state="failed")

    admin.post(at("resend_delivery", failed.earliest("id").pk))
    assert (
        text(admin.get(at("destination", webhook.pk), {"state": "failed"})).count("leg.settled")
        == 2
    )
    assert "Queued 2 again" in text(admin.post(at("resend_failed", webhook.pk), follow=True))
    assert not failed.exists()


def test_a_person_is_added_granted_and_deactivated(admin):
    new_account()
    assert "too short" in text(submit(admin, at("add_person"), name="clerk", password="x7"))
    submit(admin, at("add_person"), name="clerk", password=PHRASE)
    clerk = User.objects.get(username="clerk")
    assert (clerk.role, clerk.check_password(PHRASE)) == ("", True)

    assert "Nobody is named" in text(submit(admin, url("grants"), username="nobody"))
    submit(admin, url("grants"), username="clerk", role="operator")
    assert "Operator on firm" in text(admin.get(at("people")))
    admin.post(url("remove_grant", clerk.grants.get().pk))
    assert not Grant.objects.exists()

    submit(admin, at("person", clerk.pk), role="viewer", active=[])
    assert User.objects.values_list("role", "is_active").get(pk=clerk.pk) == ("viewer", False)
    assert "only active admin" in text(
        submit(admin, at("person", person("admin").user.pk), role="viewer"),
    )


def test_resetting_a_sign_in_takes_the_admins_own_password(db, visit):
    admin, clerk = person("admin"), person("clerk", "viewer").user
    set_password(actor=SERVICE, user=admin.user, password=PHRASE)
    client, address = visit(admin), at("reset_person", clerk.pk, "password")

    assert "not your password" in text(
        submit(client, address, password="another long phrase", your_password="no"),
    )
    submit(client, address, password="another long phrase", your_password=PHRASE)
    submit(
        client,
        at("reset_person", clerk.pk, "email"),
        email="clerk@example.com",
        your_password=PHRASE,
    )

    clerk.refresh_from_db()
    assert (clerk.check_password("another long phrase"), clerk.email) == (True, "clerk@example.com")
    assert "Done." in text(
        submit(client, at("reset_person", clerk.pk, "two-factor"), your_password=PHRASE),
    )


def test_an_admin_revokes_anyones_token(admin):
    add_rows(new_account(), 1)
    assert "member-1 The owner's Active" in text(admin.get(at("all_tokens")))
    assert "Revoked Never" in text(
        admin.post(at("revoke_any_token", Token.objects.get().pk), follow=True),
    )


def test_the_audit_log_filters_and_shows_before_and_after(admin):
    new_account()
    submit(admin, url("edit_account"), name="Main desk")

    page = text(
        admin.get(at("audit_log"), {"what": "account.", "actor": "admin", "account": "firm"}),
    )
    assert "name firm Main desk" in page
    assert "user.added" not in page
    assert "user.added" in text(admin.get(at("audit_log")))
    assert "user.added" not in text(admin.get(url("account_audit_log")))
    assert "Nothing matches" in text(admin.get(at("audit_log"), {"until": "2001-01-01"}))
