"""One admin stays one person, however many logins they set up."""

import argparse

import pytest
from django.test import Client
from django.urls import reverse

from accounts import people
from accounts.access import SERVICE, Actor
from accounts.auth.login import find_by_claims
from accounts.auth.tokens import actor_for, issue_token
from accounts.errors import Conflict, Forbidden
from accounts.models import Account, Grant, User
from accounts.second_person import hands, require_second_person
from primerecon.commands import user as user_command
from settlement.events.models import Event
from tests.access.support import PASSWORD, Phone, is_signed_in, session_of, sign_in, with_password
from tests.api.support import Caller, refusal
from tests.dashboard.support import text
from tests.world import person

NEW = "another long pass phrase"


@pytest.fixture
def ann(db):
    return with_password("ann", "admin")


def set_up_by(admin, name, role="admin"):
    return Actor(people.add_user(actor=admin, name=name, role=role, password=PASSWORD))


def verdict(later, earlier):
    try:
        require_second_person(later, hands(earlier))
    except Forbidden as refused:
        return refused.code
    return "two people"


def on_the_command_line(*words):
    parser = argparse.ArgumentParser()
    user_command.add_arguments(parser)
    return user_command._act(parser.parse_args(words))


def sign_on(subject, email):
    claims = {
        "iss": "https://provider.test",
        "sub": subject,
        "email": email,
        "email_verified": True,
    }
    return Actor(find_by_claims(claims))


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"password": PASSWORD}, "not_independent"),
        ({"email": "b@firm.test"}, "not_independent"),
        ({}, "two people"),
    ],
)
def test_adding_a_login_with_credentials_makes_no_second_person(ann, given, expected):
    bob = Actor(people.add_user(actor=ann, name="bob", role="admin", **given))

    assert (verdict(bob, ann), verdict(ann, bob)) == (expected, expected)
    assert (verdict(bob, bob), verdict(bob, person("approver")), hands(SERVICE)) == (
        "own_request",
        "two people",
        [],
    )


@pytest.mark.parametrize(
    ("reset", "given"),
    [
        (people.reset_password, {"password": NEW}),
        (people.set_email, {"email": "ann2@firm.test"}),
        (people.reset_second_factor, {}),
    ],
)
def test_resetting_a_colleagues_credential_joins_the_two_and_is_announced(ann, reset, given):
    colleague = person("approver")

    reset(actor=ann, user=User.objects.get(username="approver"), your_password=PASSWORD, **given)

    assert verdict(colleague, ann) == "not_independent"
    event = Event.objects.latest("id")
    assert (event.type, event.data["name"], event.data["by"]) == (
        "person.credentials_changed",
        "approver",
        "ann",
    )


def test_logins_that_go_back_to_one_admin_are_one_person(ann):
    bob, cy = set_up_by(ann, "bob"), set_up_by(ann, "cy")
    dee = set_up_by(bob, "dee")

    assert {verdict(bob, cy), verdict(dee, ann), verdict(dee, cy)} == {"not_independent"}
    for admin in (ann, bob, cy, dee):
        with pytest.raises(Forbidden):
            people.confirm_user(actor=admin, user=bob.user)
    with pytest.raises(Forbidden):
        people.confirm_user(actor=dee, user=ann.user)


def test_nothing_but_a_confirmation_makes_a_login_independent(ann):
    bob, firm = set_up_by(ann, "bob"), Account.objects.create(slug="firm", name="Firm")
    local_admin = person("local", "")
    Grant.objects.create(user=local_admin.user, account=firm, role="admin")

    people.change_own_password(actor=bob, current=PASSWORD, new=NEW)
    people.set_email(actor=bob, user=bob.user, email="bob@firm.test", your_password=NEW)
    people.change_user(actor=ann, user=bob.user, active=False, role="viewer")
    people.change_user(actor=person("admin"), user=bob.user, active=True, role="admin")
    people.set_grant(actor=local_admin, user=bob.user, account=firm, role="approver")
    on_the_command_line("password", "bob")
    on_the_command_line("reset-second-factor", "bob")
    with pytest.raises(Forbidden):
        people.confirm_user(actor=local_admin, user=bob.user)
    assert verdict(bob, ann) == "not_independent"

    assert on_the_command_line("confirm", "bob") == ["bob counts as an independent person."]
    assert verdict(bob, ann) == "two people"


def test_what_the_setter_may_hold_does_not_outlast_a_confirmation(ann):
    bob = set_up_by(ann, "bob")
    session, request = session_of(bob), hands(bob)
    old_token = actor_for(issue_token(actor=bob, user=bob.user, name="old")[1])

    confirmed = Actor(people.confirm_user(actor=person("admin"), user=bob.user))

    child, in_flight, new = (
        actor_for(issue_token(actor=maker, user=bob.user, name="new")[1])
        for maker in (
            actor_for(issue_token(actor=old_token, user=bob.user, name="link")[1]),
            bob,
            confirmed,
        )
    )
    assert not is_signed_in(session)
    assert {verdict(token, ann) for token in (old_token, child, in_flight)} == {"not_independent"}
    assert verdict(new, ann) == "two people"
    with pytest.raises(Forbidden):
        require_second_person(ann, request)

    people.reset_password(
        actor=old_token,
        user=confirmed.user,
        password=NEW,
        your_password=PASSWORD,
    )
    assert verdict(confirmed, ann) == "not_independent"


def test_an_admin_cannot_make_a_token_for_a_colleague(ann):
    with pytest.raises(Forbidden, match="their own tokens"):
        issue_token(actor=ann, user=person("approver").user, name="borrowed")


def test_a_sign_in_that_waits_for_its_code_ends_with_a_confirmation(ann, clock):
    bob, client = set_up_by(ann, "bob"), Client()
    phone = Phone(bob, clock)
    assert sign_in("bob", client=client).url == reverse("login_code")

    people.confirm_user(actor=SERVICE, user=bob.user)
    client.post(reverse("login_code"), {"one_time_code": phone.next_code()})

    assert not is_signed_in(client)


def test_an_admin_cannot_take_a_colleagues_address(ann):
    bob = people.add_user(actor=SERVICE, name="bob", role="approver", email="bob@firm.test")
    people.change_user(actor=ann, user=bob, active=False)

    with pytest.raises(Conflict, match="another person's address"):
        people.set_email(actor=ann, user=ann.user, email="Bob@firm.test", your_password=PASSWORD)


def test_one_identity_at_the_provider_is_one_person_on_every_login(ann):
    people.set_email(actor=ann, user=ann.user, email="bob@firm.test", your_password=PASSWORD)
    first = sign_on("bob", "bob@firm.test")
    people.set_email(actor=ann, user=ann.user, email="ann@firm.test", your_password=PASSWORD)
    people.add_user(actor=SERVICE, name="bob", role="approver", email="bob@firm.test")

    second = sign_on("bob", "bob@firm.test")

    assert (first.name, second.name, verdict(second, first)) == ("ann", "bob", "not_independent")


def test_the_api_shows_who_set_a_login_up_and_lets_another_admin_confirm_it(db):
    setter, other = Caller("ann", "admin"), Caller("admin")
    added = setter.post(
        "people/",
        {"name": "bob", "role": "approver", "email": "bob@firm.test"},
    ).json()
    assert (added["confirmed"], added["credentials_set_by"]) == (False, ["ann"])
    seen = {"credentials_version": added["credentials_version"]}
    assert refusal(other.post("people/bob/confirm/", {"credentials_version": "older"})) == (
        409,
        "credentials_changed",
    )
    assert refusal(setter.post("people/bob/confirm/", seen)) == (403, "not_independent")
    assert refusal(setter.post("people/ann/confirm/", seen)) == (403, "own_request")

    confirmed = other.post("people/bob/confirm/", seen).json()

    assert (confirmed["confirmed"], confirmed["credentials_set_by"]) == (True, [])
    assert [(row["type"], row["account"]) for row in other.rows("events/", subject="user:bob")] == [
        ("person.added", ""),
        ("person.confirmed", ""),
    ]
    assert (
        Caller("approver").rows("events/")
        == Caller("admin", ceiling="approver").rows("events/")
        == []
    )


def test_the_dashboard_shows_an_unconfirmed_login_and_confirms_it(ann):
    bob, other = set_up_by(ann, "bob").user, session_of(person("admin"))
    assert "Unconfirmed" in text(other.get(reverse("people")))
    assert "ann could sign in as bob" in text(other.get(reverse("person", args=[bob.pk])))
    assert session_of(ann).post(reverse("confirm_person", args=[bob.pk])).status_code == 403

    other.post(
        reverse("confirm_person", args=[bob.pk]),
        {"credentials_version": bob.credentials_version},
    )

    assert "Unconfirmed" not in text(other.get(reverse("people")))


@pytest.mark.parametrize(
    "page",
    ["add_person", "person", "confirm_person", "grants", "remove_grant"],
)
def test_a_change_to_people_waits_for_the_code_and_is_announced(ann, clock, page):
    bob, firm = (
        set_up_by(person("admin"), "bob", "viewer").user,
        Account.objects.create(slug="firm", name="Firm"),
    )
    grant = Grant.objects.create(user=bob, account=firm, role="operator")
    args, form, type = {
        "add_person": ([], {"name": "cy", "role": "admin", "password": PASSWORD}, "person.added"),
        "person": ([bob.pk], {"role": "admin", "active": "on"}, "person.changed"),
        "confirm_person": (
            [bob.pk],
            {"credentials_version": bob.credentials_version},
            "person.confirmed",
        ),
        "grants": (["firm"], {"username": "bob", "role": "admin"}, "person.grant_changed"),
        "remove_grant": (["firm", grant.pk], {}, "person.grant_changed"),
    }[page]
    phone = Phone(ann, clock)
    session, by_ann = session_of(ann), Event.objects.filter(data__by="ann")

    assert "Confirm with a code" in text(session.post(reverse(page, args=args), form))
    assert not by_ann.exists()
    session.post(reverse(page, args=args), form | {"one_time_code": phone.next_code()})

    assert by_ann.get().type == type
