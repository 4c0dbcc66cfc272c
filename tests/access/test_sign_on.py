import httpx
import pytest
from django.core.exceptions import ImproperlyConfigured
from django.test import Client

from accounts.access import SERVICE, Actor
from accounts.models import User
from accounts.people import add_user, change_user, set_email
from primerecon.security import sign_on_providers
from tests.access.provider import OTHER_KEY
from tests.access.support import Phone, is_signed_in, logged

START = "/login/sso/start/"


@pytest.fixture(autouse=True)
def approver(db):
    return add_user(actor=SERVICE, name="approver", role="approver", email="approver@firm.example")


def visit_provider(client, next_url="/approvals/"):
    """The address that the provider sends the browser back to."""
    return httpx.get(client.get(START, {"next": next_url}).url, trust_env=False).headers["Location"]


def gets_in():
    client = Client()
    client.get(visit_provider(client))
    return is_signed_in(client)


def last_cause():
    return logged("user.sign_in_failed")[-1].after["cause"]


def test_a_known_person_signs_in_and_gains_nothing(provider, client):
    provider.claims |= {"role": "admin", "preferred_username": "admin", "is_superuser": True}
    assert f'href="{START}' in client.get("/login/").content.decode()

    assert client.get(visit_provider(client)).url == "/approvals/"

    assert is_signed_in(client)
    assert list(User.objects.values_list("username", "role", "is_superuser")) == [
        ("approver", "approver", False),
    ]
    assert logged("user.signed_in")[0].after["method"] == "sso"
    assert client.get(visit_provider(client, "https://elsewhere.invalid/")).url == "/"


@pytest.mark.parametrize(
    ("claims", "cause"),
    [
        ({"iss": "https://elsewhere.invalid"}, "Invalid issuer"),
        ({"aud": "another client"}, "Audience"),
        ({"exp": 1}, "expired"),
        ({"email_verified": False}, "vouches for no email"),
        ({"email_verified": "false"}, "vouches for no email"),
        ({"email": ""}, "vouches for no email"),
        ({"email": "approver@f\N{LATIN SMALL LETTER DOTLESS I}rm.example"}, "vouches for no email"),
        ({"email": "stranger@firm.example"}, "not the address"),
    ],
)
def test_bad_claims_let_nobody_in_and_create_nobody(provider, claims, cause):
    provider.claims |= claims

    assert not gets_in()
    assert cause in last_cause()
    assert list(User.objects.values_list("sign_on_subject", flat=True)) == [""]


@pytest.mark.parametrize(
    ("key", "algorithm"),
    [(OTHER_KEY, "RS256"), (None, "none"), ("k" * 32, "HS256")],
)
def test_a_token_that_the_provider_did_not_sign_is_refused(provider, key, algorithm):
    provider.key, provider.algorithm = key, algorithm

    assert not gets_in()
    assert "ID token was refused" in last_cause()


def test_a_provider_cannot_name_itself_as_another_issuer(provider):
    provider.issuer = "https://elsewhere.invalid"

    assert not gets_in()
    assert "Invalid issuer" in last_cause()


def test_an_answer_counts_once_and_only_in_the_browser_that_asked(provider, client):
    callback, other = visit_provider(client), Client()
    visit_provider(other)

    assert client.get(callback + "x").status_code == other.get(callback).status_code == 403
    assert "state" in last_cause() and not is_signed_in(other)
    assert client.get(callback).status_code == 302
    client.post("/logout/")
    assert client.get(callback).status_code == 403


def test_the_link_follows_the_subject_until_an_admin_sets_the_email_again(provider, approver):
    assert gets_in()
    provider.claims["email"] = "renamed@firm.example"
    assert gets_in()

    provider.claims |= {"sub": "18", "email": approver.email}
    assert not gets_in()
    set_email(actor=SERVICE, user=approver, email=approver.email)
    assert gets_in()

    change_user(actor=SERVICE, user=approver, active=False)
    assert not gets_in()


def test_an_address_that_two_people_share_links_neither(provider, approver):
    add_user(actor=SERVICE, name="admin", role="admin", email=approver.email)

    assert not gets_in()


@pytest.mark.parametrize(("subject", "admitted"), [("17", True), ("18", False)])
def test_user_info_fills_in_for_the_same_subject_only(provider, subject, admitted):
    provider.claims, provider.user_info = {"sub": "17"}, provider.claims | {"sub": subject}

    assert gets_in() == admitted


def test_a_second_factor_is_still_asked_for(provider, approver, client, clock):
    phone = Phone(Actor(approver), clock)

    assert client.get(visit_provider(client)).url == "/login/code/"
    assert not is_signed_in(client)
    assert client.post("/login/code/", {"one_time_code": phone.next_code()}).url == "/approvals/"


def test_a_provider_that_answers_nonsense_is_a_refusal(provider, client):
    callback = visit_provider(client)
    provider.discovery = dict

    assert client.get(START).status_code == client.get(callback).status_code == 403


def test_it_is_off_until_configured_and_needs_https(client, monkeypatch):
    assert client.get(START).status_code == 404
    assert START not in client.get("/login/").content.decode()

    monkeypatch.setenv("PRIMERECON_OIDC_ISSUER", "http://provider.invalid")
    with pytest.raises(ImproperlyConfigured, match="https"):
        sign_on_providers()
