import re
from datetime import timedelta
from functools import partial

import pytest
from django.test import Client, RequestFactory

from accounts.access import SERVICE
from accounts.auth.login import check_password
from accounts.auth.second_factor import check_code
from accounts.auth.tokens import actor_for
from accounts.errors import BadInput
from accounts.models import Account, AuditEntry, SecondFactor, Token
from accounts.people import change_user, reset_second_factor
from accounts.request_origin import client_address
from settlement.dashboard.urls import urlpatterns
from tests.access.support import (
    PASSWORD,
    Phone,
    app_code,
    is_signed_in,
    logged,
    session_of,
    sign_in,
    with_password,
)
from tests.dashboard.support import text, url
from tests.threads import at_once


@pytest.fixture
def approver(db):
    return with_password("approver")


def give(client, code):
    return client.post("/login/code/", {"one_time_code": code})


def test_sign_ins_failures_and_sign_outs_are_audited(approver, client):
    assert "do not match" in text(sign_in("approver", "wrong", client))
    assert "do not match" in text(sign_in(PASSWORD, "wrong", client))
    reply = sign_in("approver", client=client)
    assert reply.url == "/" and is_signed_in(client)
    client.post("/logout/")

    entries = logged("user.sign_in_failed", "user.signed_in", "user.signed_out")
    assert [(entry.action, entry.subject) for entry in entries] == [
        ("user.sign_in_failed", "user:approver"),
        ("user.sign_in_failed", "user:"),
        ("user.signed_in", "user:approver"),
        ("user.signed_out", "user:approver"),
    ]
    assert entries[2].request_id == reply["X-Request-ID"] != entries[0].request_id
    assert PASSWORD not in str(list(AuditEntry.objects.values()))
    assert not is_signed_in(client)


@pytest.mark.parametrize(
    ("wanted", "reached"),
    [
        ("/approvals/", "/approvals/"),
        ("//elsewhere.invalid/", "/"),
        ("http://localhost:9/", "/"),
        ("/a\nb", "/a%0Ab"),
    ],
)
def test_signing_in_leads_only_to_our_own_pages(approver, client, wanted, reached):
    assert (
        client.post("/login/", {"username": "approver", "password": PASSWORD, "next": wanted}).url
        == reached
    )


def test_guesses_at_one_name_are_limited_from_any_address(approver, settings, clock):
    settings.LOGIN_TRIES_PER_NAME = 2
    with_password("viewer")
    statuses = [
        sign_in("approver", "wrong", REMOTE_ADDR=f"192.0.2.{n}").status_code for n in range(4)
    ]
    blocked = sign_in("approver")

    assert statuses == [200, 200, 429, 429]
    assert (blocked.status_code, 0 < int(blocked["Retry-After"]) <= 900) == (429, True)
    assert len(logged("user.sign_in_blocked")) == 1
    assert sign_in("viewer").status_code == 302
    clock.shift(timedelta(minutes=15))
    assert sign_in("approver").status_code == 302


def test_guesses_from_one_address_are_limited_and_good_sign_ins_do_not_count(approver, settings):
    settings.LOGIN_TRIES_PER_ADDRESS, settings.PROXIES = 2, 1
    assert {
        sign_in("approver", HTTP_X_FORWARDED_FOR="192.0.2.1").status_code for _ in range(3)
    } == {302}

    statuses = [
        sign_in(f"n{n}", HTTP_X_FORWARDED_FOR=f"10.0.0.{n}, 192.0.2.1").status_code
        for n in range(3)
    ]

    assert statuses == [200, 200, 429]
    assert sign_in("approver", HTTP_X_FORWARDED_FOR="192.0.2.2").status_code == 302


@pytest.mark.parametrize(
    ("proxies", "forwarded", "address"),
    [
        (0, "192.0.2.1", "127.0.0.1"),
        (1, "10.0.0.1, 192.0.2.1", "192.0.2.1"),
        (2, "10.0.0.1, 192.0.2.1:4711, 10.0.0.2", "192.0.2.1"),
        (1, "[2001:db8::7]:4711", "2001:db8::/64"),
        (1, "::ffff:192.0.2.1", "192.0.2.1"),
        (2, "192.0.2.1", "127.0.0.1"),
        (1, "unknown", "127.0.0.1"),
    ],
)
def test_the_address_is_the_one_that_our_first_proxy_saw(settings, proxies, forwarded, address):
    settings.PROXIES = proxies
    assert client_address(RequestFactory().get("/", HTTP_X_FORWARDED_FOR=forwarded)) == address


def test_racing_neither_passes_the_limit_nor_spends_a_code_twice(transactional_db, settings, clock):
    settings.LOGIN_TRIES_PER_NAME = 2
    approver = with_password("approver")
    code = Phone(approver, clock).next_code()

    guesses = at_once(
        *[partial(check_password, name="approver", password="wrong", address="192.0.2.1")] * 5,
    )
    uses = at_once(*[partial(check_code, user=approver.user, code=code)] * 3)

    assert sorted(refusal.status for refusal in guesses) == [400, 400, 429, 429, 429]
    assert sorted(use.status if use else 200 for use in uses) == [200, 400, 400]


def test_setting_up_needs_the_password_and_a_code_and_ends_other_sessions(approver, clock):
    client, other = session_of(approver), session_of(approver)
    page = client.get("/profile/two-factor/").content.decode()
    secret = re.search(r'id="secret">(\w+)<', page)[1]
    submit = partial(client.post, "/profile/two-factor/")
    assert '<img src="data:image/svg+xml;base64,' in page

    assert "not your password" in text(
        submit({"one_time_code": app_code(secret), "password": "wrong"}),
    )
    assert "code is wrong" in text(submit({"one_time_code": "x", "password": PASSWORD}))
    assert not approver.user.has_second_factor
    shown = submit({"one_time_code": app_code(secret), "password": PASSWORD}).content.decode()

    codes = re.findall(r"<code>([\w-]{19})</code>", shown)
    stored = str(
        [*SecondFactor.objects.values(), *AuditEntry.objects.values(), dict(client.session)],
    )
    assert len(set(codes)) == 10
    assert not any(hidden.replace("-", "") in stored for hidden in (secret, *codes))
    assert (is_signed_in(client), is_signed_in(other)) == (True, False)
    assert "Recovery codes left: 10" in text(client.get("/profile/"))


def test_each_code_signs_in_once(approver, clock):
    phone = Phone(approver, clock)
    for code in (phone.next_code(), phone.recovery_codes[3].upper()):
        first, second = Client(), Client()
        for client in (first, second):
            assert sign_in("approver", client=client).url == "/login/code/"
            assert not is_signed_in(client)

        assert give(first, code).url == "/"
        assert "already used" in text(give(second, code))
        assert (is_signed_in(first), is_signed_in(second)) == (True, False)
    assert len(logged("user.code_refused")) == 2


def test_an_old_code_is_refused(approver, clock):
    code = Phone(approver, clock).next_code()
    clock.shift(61)
    with pytest.raises(BadInput):
        check_code(user=approver.user, code=code)


def test_giving_the_password_again_buys_no_more_guesses_at_the_code(approver, clock, client):
    phone = Phone(approver, clock)
    for _ in range(5):
        sign_in("approver", client=client)
        give(client, "wrong")

    assert "Too many" in text(give(client, phone.next_code()))
    assert not is_signed_in(client)


def test_a_half_finished_sign_in_ends_with_time_or_deactivation(approver, clock):
    phone, slow, gone = Phone(approver, clock), Client(), Client()
    sign_in("approver", client=slow)
    clock.shift(301)
    sign_in("approver", client=gone)
    assert give(slow, phone.next_code()).url == "/login/"

    change_user(actor=SERVICE, user=approver.user, active=False)
    assert give(gone, phone.next_code()).url == "/login/"
    assert "do not match" in text(sign_in("approver"))


def test_where_it_is_required_nothing_else_opens_first(approver, settings, clock):
    settings.REQUIRE_TOTP = True
    client = session_of(approver)
    assert {client.get("/").url, client.post("/profile/tokens/").url} == {"/profile/two-factor/"}
    assert "required here" in text(client.get("/profile/two-factor/"))

    phone = Phone(approver, clock)
    client = session_of(approver)
    client.post("/profile/two-factor/off/", {"one_time_code": phone.next_code()})
    assert is_signed_in(client) and approver.user.has_second_factor

    reset_second_factor(actor=SERVICE, user=approver.user)
    assert client.get("/").url.startswith("/login/")


def test_an_approval_waits_for_a_code_and_is_not_lost(world, clock):
    world.firm.prime_trade("BTC-USD", "buy", quantity="0.5", price="73000")
    world.firm.prime_trade("BTC-EUR", "sell", quantity="0.7", price="60000")
    batch = world.open_batch()
    dollars, coins = world.request(batch, "USD"), world.request(batch, "BTC")
    phone, address = Phone(world.approver, clock), url("approve_legs", batch.pk)
    client = session_of(world.approver)

    def answer(page, address, code):
        held = re.findall(
            r'<input\s+type="hidden"\s+name="(\w+)"\s+value="([^"]*)"\s*>',
            page.content.decode(),
        )
        return client.post(
            address,
            dict(held, one_time_code=code),
            HTTP_REFERER=f"http://testserver{address}",
        )

    asked = answer(client.post(address, {"instruction": dollars.pk}), address, "wrong")
    assert "code is wrong" in text(asked) and not dollars.approvals.exists()
    answer(asked, address, phone.next_code())
    assert (dollars.approvals.count(), coins.approvals.count()) == (1, 0)

    assert "prt_" in text(
        client.post("/profile/tokens/", {"name": "feed", "role": "viewer", "days": 1}),
    )
    clock.shift(121)
    asked = client.post(url("approve", coins.pk), HTTP_REFERER="http://testserver/approvals/")
    assert not coins.approvals.exists()
    assert (
        answer(asked, url("approve", coins.pk), phone.next_code()).url
        == "http://testserver/approvals/"
    )
    assert coins.approvals.count() == 1


@pytest.mark.parametrize(
    "address",
    ["/profile/tokens/", "/profile/recovery-codes/", "/profile/two-factor/off/"],
)
def test_a_session_alone_cannot_get_around_the_code(approver, clock, address):
    Phone(approver, clock)
    before = list(SecondFactor.objects.values())

    reply = session_of(approver).post(address, {"name": "feed", "role": "approver", "days": 1})

    assert "Confirm with a code" in text(reply)
    assert list(SecondFactor.objects.values()) == before and not Token.objects.exists()


def test_every_approval_page_asks_for_a_code(db, clock):
    Account.objects.create(slug="firm", name="Firm")
    admin = with_password("admin")
    Phone(admin, clock)
    client = session_of(admin)
    patterns = [
        str(route.pattern)
        for route in urlpatterns
        if re.search(r"approve|unhalt|outcome", str(route.pattern))
    ]

    assert len(patterns) >= 6
    for pattern in patterns:
        address = "/" + re.sub(r"<.*?>", "1", pattern.replace("<slug:slug>", "firm"))
        assert "Confirm with a code" in text(client.post(address)), address


def test_new_recovery_codes_replace_the_old_and_turning_off_ends_the_asking(approver, clock):
    phone = Phone(approver, clock)
    client = session_of(approver)
    client.post("/profile/recovery-codes/", {"one_time_code": phone.next_code()})
    with pytest.raises(BadInput):
        check_code(user=approver.user, code=phone.recovery_codes[0])

    client.post("/profile/two-factor/off/")
    assert sign_in("approver").url == "/"


def test_changing_my_password_needs_the_old_one_and_ends_my_other_sessions(approver):
    client, other, new = session_of(approver), session_of(approver), "another pass phrase"
    change = partial(client.post, "/profile/password/")

    assert "not your password" in text(change({"current": "wrong", "new": new, "again": new}))
    assert "too short" in text(change({"current": PASSWORD, "new": "short", "again": "short"}))
    assert "differ" in text(change({"current": PASSWORD, "new": new, "again": "x"}))
    change({"current": PASSWORD, "new": new, "again": new})

    assert (is_signed_in(client), is_signed_in(other), sign_in("approver", new).url) == (
        True,
        False,
        "/",
    )


def test_i_make_and_revoke_only_my_own_tokens(approver):
    client = session_of(approver)
    assert "valid choice" in text(
        client.post("/profile/tokens/", {"name": "feed", "role": "admin", "days": 5}),
    )
    made = client.post("/profile/tokens/", {"name": "feed", "role": "operator", "days": 5})
    secret = re.search(r"prt_[\w-]+", made.content.decode())[0]
    revoke = f"/profile/tokens/{Token.objects.get().pk}/revoke/"

    assert session_of(with_password("viewer")).post(revoke).status_code == 404
    assert actor_for(secret).role() == "operator"
    client.post(revoke)
    assert actor_for(secret) is None
