from datetime import timedelta

import pytest
from django.core.exceptions import ImproperlyConfigured
from django.db import DatabaseError, transaction
from django.utils import timezone

from accounts.access import SERVICE, Actor
from accounts.auth.tokens import actor_for, issue_token, revoke_token
from accounts.errors import BadInput, Conflict, Forbidden
from accounts.models import Account, AuditEntry, Credential, Token
from accounts.people import add_user
from accounts.policy import parse_policy
from accounts.terms import parse_terms
from kraken_gateway.signing import ApiKey
from primerecon.addresses import kraken_address
from settlement.mirror.accounts import connect_account
from tests.world import person

pytestmark = pytest.mark.django_db
KEY = ApiKey("public-half", "c2VjcmV0LWhhbGY=")


def connect(slug="firm", key=KEY, **settings):
    return connect_account(
        actor=SERVICE,
        slug=slug,
        name="Firm",
        credentials={"rest": key},
        **settings,
    )


def test_credentials_are_encrypted_and_stay_out_of_the_audit_log():
    account = connect()

    stored = str([*Credential.objects.values(), *AuditEntry.objects.values(), account.key("rest")])
    assert KEY.key not in stored and KEY.secret not in stored
    assert (account.key("rest"), account.mode) == (KEY, "observe")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"slug": "two words"}, "slug"),
        ({"mode": "yolo"}, "mode"),
        ({"key": ApiKey("key", "not*base64")}, "not base64"),
        ({"key": ApiKey("key\r\nX: y", KEY.secret)}, "no spaces"),
    ],
)
def test_a_bad_account_is_refused_whole(options, cause):
    with pytest.raises(BadInput, match=cause):
        connect(**options)
    assert not Account.objects.exists() and not AuditEntry.objects.exists()


@pytest.mark.parametrize(
    ("given", "shown"),
    [("0.00000001", "0.00000001"), ("0E-8", "0.00000000"), ("1e3", "1000")],
)
def test_settings_show_their_amounts_without_e_notation(given, shown):
    policy = parse_policy({"assets": {"BTC": {"auto_leg_limit": given}}})

    assert policy.as_json()["assets"]["BTC"]["auto_leg_limit"] == shown
    assert parse_terms({"leg_tolerance_units": given}).as_json()["leg_tolerance_units"] == shown


@pytest.mark.parametrize("amount", ["1e-20000", "0e-20000"])
def test_a_setting_too_fine_for_the_database_is_refused(amount):
    with pytest.raises(BadInput, match="leg_tolerance_units"):
        parse_terms({"leg_tolerance_units": amount})
    with pytest.raises(BadInput, match="max_value"):
        parse_policy({"transfers": {"max_value": amount}})


def test_names_differ_by_more_than_case():
    person("operator")
    with pytest.raises(Conflict):
        add_user(actor=SERVICE, name="Operator", role="admin")


def test_a_token_is_hashed_and_ends_by_revocation_expiry_or_its_owner_leaving(clock):
    owner = person("operator")
    revoked, expired, orphaned = (
        issue_token(
            actor=owner,
            user=owner.user,
            name="feed",
            expires_at=timezone.now() + timedelta(days=days),
        )
        for days in (9, 1, 9)
    )
    assert revoked[1] not in str(list(Token.objects.values()))
    assert actor_for(revoked[1]).user == owner.user

    revoke_token(actor=owner, token=revoked[0])
    clock.shift(timedelta(days=2))
    assert [bool(actor_for(secret)) for _, secret in (revoked, expired, orphaned)] == [
        False,
        False,
        True,
    ]

    owner.user.is_active = False
    owner.user.save()
    assert actor_for(orphaned[1]) is None


def test_a_token_cannot_outrank_or_impersonate():
    operator, admin = person("operator"), person("admin")
    with pytest.raises(BadInput):
        issue_token(actor=operator, user=operator.user, name="feed", role="approver")
    with pytest.raises(Forbidden):
        issue_token(actor=admin, user=operator.user, name="feed")

    _, secret = issue_token(actor=Actor(admin.user, "viewer"), user=admin.user, name="feed")
    assert actor_for(secret).role() == "viewer"


def test_the_audit_log_cannot_be_edited():
    person("admin")
    for tamper in (
        AuditEntry.objects.all().delete,
        lambda: AuditEntry.objects.update(actor="someone"),
    ):
        with pytest.raises(DatabaseError), transaction.atomic():
            tamper()
    assert AuditEntry.objects.get().action == "user.added"


@pytest.mark.parametrize(
    ("address", "allowed"),
    [
        ("https://kraken.example", True),
        ("http://127.0.0.1:9", True),
        ("http://[::1]:9", True),
        ("http://sandbox:9", True),
        ("http://kraken.example", False),
        ("http://127.0.0.1.example", False),
        ("ws://127.0.0.1:9", False),
    ],
)
def test_plain_addresses_are_for_loopback_and_listed_hosts(monkeypatch, address, allowed):
    monkeypatch.setenv("ADDRESS", address)
    if allowed:
        assert kraken_address("ADDRESS", "https://default.example", ["sandbox"]) == address
    else:
        with pytest.raises(ImproperlyConfigured, match="ADDRESS"):
            kraken_address("ADDRESS", "https://default.example", ["sandbox"])
