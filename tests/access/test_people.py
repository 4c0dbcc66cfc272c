from functools import partial

import pytest

from accounts.access import SERVICE, Actor
from accounts.auth.second_factor import begin_setup, renew_recovery_codes, turn_off
from accounts.auth.tokens import actor_for
from accounts.errors import Forbidden
from accounts.models import Account, User
from accounts.people import change_user, set_grant, set_password
from tests.access.support import (
    PASSWORD,
    Phone,
    is_signed_in,
    logged,
    session_of,
    sign_in,
    with_password,
)
from tests.api.support import ROOT, Caller, refusal
from tests.threads import at_once
from tests.world import person

NEW = "another pass phrase"


@pytest.fixture
def admin(db):
    with_password("admin")
    return Caller("admin")


def grant(caller, slug, name, role):
    return caller.client.put(
        f"{ROOT}accounts/{slug}/grants/{name}/",
        {"role": role},
        "application/json",
    )


def test_an_admin_adds_changes_and_lists_people(admin):
    added = admin.post("people/", {"name": "clerk", "role": "", "email": "clerk@firm.example"})
    assert (added.status_code, added.json()["has_password"]) == (201, False)
    assert refusal(admin.post("people/", {"name": "Clerk", "role": "viewer"})) == (
        409,
        "name_taken",
    )
    assert refusal(admin.post("people/", {"name": "a/b", "role": "viewer"})) == (400, "invalid")

    admin.patch("people/clerk/", {"role": "operator"})

    assert [one["name"] for one in admin.rows("people/", role="operator")] == ["clerk"]
    (entry,) = logged("user.changed")
    assert (entry.actor, entry.via) == ("admin", f"token:{admin.token.pk}")
    assert (entry.before["role"], entry.after["role"]) == ("", "operator")


def test_deactivating_ends_sessions_and_tokens_for_good(admin):
    operator = Caller("operator")
    session = session_of(Actor(operator.user))

    for active in (False, True):
        assert admin.patch("people/operator/", {"active": active}).json()["active"] is active

    assert not is_signed_in(session)
    assert operator.get("me/").status_code == 401


@pytest.mark.parametrize("change", [{"active": False}, {"role": "approver"}])
def test_the_last_active_admin_stays(admin, change):
    assert refusal(admin.patch("people/admin/", change)) == (409, "last_admin")
    person("second", "admin")
    assert admin.patch("people/second/", change).status_code == 200
    assert refusal(admin.patch("people/admin/", change)) == (409, "last_admin")


def test_two_admins_cannot_remove_each_other(transactional_db):
    one, two = person("one", "admin"), person("two", "admin")

    results = at_once(
        *(
            partial(change_user, actor=a, user=b.user, active=False)
            for a, b in [(one, two), (two, one)]
        ),
    )

    assert sorted(type(result).__name__ for result in results) == ["Conflict", "User"]
    assert User.objects.filter(is_active=True).count() == 1


def test_an_accounts_admin_manages_only_its_grants(db):
    own, _ = (Account.objects.create(slug=slug, name=slug) for slug in ("own", "other"))
    keeper, clerk = Caller("keeper", role="viewer"), Caller("clerk", role="")
    set_grant(actor=SERVICE, user=keeper.user, account=own, role="admin")

    assert grant(keeper, "own", "clerk", "approver").json() == {"name": "clerk", "role": "approver"}
    assert clerk.get("me/").json()["accounts"] == {"own": "approver"}
    assert grant(keeper, "other", "clerk", "viewer").status_code == 403
    assert keeper.patch("people/keeper/", {"role": "admin"}).status_code == 403
    assert len(keeper.rows("accounts/own/grants/")) == 2

    assert keeper.client.delete(f"{ROOT}accounts/own/grants/clerk/").status_code == 204
    assert clerk.get("me/").json()["accounts"] == {}
    assert [entry.after["role"] for entry in logged("grant.changed")] == ["admin", "approver", ""]


@pytest.mark.parametrize("name", ["approver", "admin"])
@pytest.mark.parametrize(
    ("route", "body"),
    [
        ("reset-password", {"password": NEW}),
        ("reset-second-factor", {}),
        ("set-email", {"email": "a@firm.example"}),
    ],
)
def test_a_token_alone_changes_nobodys_credentials(admin, name, route, body):
    with_password("approver")
    before = list(User.objects.order_by("id").values())

    assert refusal(admin.post(f"people/{name}/{route}/", body)) == (400, "wrong_password")
    assert refusal(Caller("robot", "admin").post(f"people/{name}/{route}/", body)) == (
        403,
        "cannot_confirm",
    )
    assert list(User.objects.order_by("id").values())[:2] == before


def test_the_use_cases_refuse_a_token_too(admin):
    actor = actor_for(admin.secret)
    for use_case in (
        begin_setup,
        renew_recovery_codes,
        turn_off,
        partial(set_password, user=admin.user, password=NEW),
    ):
        with pytest.raises(Forbidden):
            use_case(actor=actor)


def test_a_token_cannot_guess_its_owners_password(admin, settings):
    settings.LOGIN_TRIES_PER_NAME = 2
    guess = partial(admin.post, "people/admin/reset-second-factor/", {"your_password": "wrong"})

    assert [guess(key=str(n)).status_code for n in range(3)] == [400, 400, 429]


def test_a_refusal_for_too_many_tries_says_when_to_retry_and_is_not_replayed(
    admin,
    settings,
    clock,
):
    settings.LOGIN_TRIES_PER_NAME = 1
    reset = partial(admin.post, "people/admin/reset-second-factor/")
    reset({"your_password": "wrong"})

    refused = reset({"your_password": PASSWORD}, key="k")

    assert refusal(refused) == (429, "too_many_tries")
    clock.shift(int(refused["Retry-After"]))
    assert reset({"your_password": PASSWORD}, key="k").status_code == 200


def test_an_admin_who_proves_who_they_are_resets_credentials_on_the_record(admin, clock):
    approver = with_password("approver")
    Phone(approver, clock)
    session, phone = session_of(approver), Phone(Actor(admin.user), clock)
    reset = partial(admin.post, "people/approver/reset-second-factor/")

    assert refusal(reset({"your_password": PASSWORD})) == (400, "wrong_code")
    assert not reset({"your_password": PASSWORD, "your_code": phone.next_code()}).json()[
        "has_second_factor"
    ]
    assert not is_signed_in(session)
    proof = {"your_password": PASSWORD, "your_code": phone.next_code()}
    admin.post("people/approver/reset-password/", proof | {"password": NEW})

    assert sign_in("approver", NEW).url == "/"
    trail = [
        (entry["actor"], entry["action"])
        for entry in admin.rows("audit/", subject="user:approver")[:3]
    ]
    assert trail == [
        ("approver", "user.signed_in"),
        ("admin", "user.password_reset"),
        ("admin", "user.second_factor_reset"),
    ]
