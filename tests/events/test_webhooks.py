import logging
import socket
import ssl
import threading
from datetime import timedelta
from ipaddress import ip_address

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from django.db import connection
from django.utils import timezone
from standardwebhooks import Webhook, WebhookVerificationError

from accounts.access import SERVICE
from accounts.models import AuditEntry, Grant
from settlement.db import fetch
from settlement.events import deliveries, routes, transports
from settlement.events import sender as sending
from settlement.events.addresses import Target
from settlement.events.destinations import change_destination, remove_destination, rotate_secret
from settlement.events.models import Attempt, Delivery, Destination, Event
from tests.api.support import ROOT, Caller, refusal
from tests.events.support import Receiver, deliver, happen, serving, webhook_to


def verified(secret, request):
    return Webhook(secret).verify(request.body, request.headers)


def test_a_consumer_verifies_every_event_of_a_settlement_and_sees_what_the_feed_shows(
    world,
    receiver,
):
    admin = Caller("admin")
    added_at = admin.rows("events/")[-1]["position"]
    secret = admin.post(
        "webhooks/",
        {"name": "books", "url": receiver.url, "allow_internal": True},
    ).json()["secret"]
    world.firm.prime_trade("BTC-USD", "buy", quantity="0.5", price="64000")
    world.open_batch()

    world.run("events.publish", "events.send")

    received = [verified(secret, request) for request in receiver.requests]
    assert received == admin.rows("events/", after=added_at)
    assert {"instruction.succeeded", "batch.created"} <= {event["type"] for event in received}


def test_a_webhook_gets_its_own_account_and_types_from_when_it_was_added(firm, fund, receiver):
    happen(firm, "break.opened", "before")
    webhook_to(receiver, account=firm, wanted=["break.*", "leg.settled"])
    for account, type in [
        (fund, "leg.settled"),
        *((firm, t) for t in ("leg.waiting", "leg.settled", "break.closed")),
    ]:
        happen(account, type)

    deliver()
    Destination.objects.update(routed_to=0)
    deliver()

    assert [(body["account"], body["type"]) for body in receiver.bodies] == [
        ("firm", "leg.settled"),
        ("firm", "break.closed"),
    ]


def test_a_turn_of_routing_is_bounded_by_events_however_far_apart_their_positions(
    firm,
    fund,
    receiver,
    monkeypatch,
):
    monkeypatch.setattr(routes, "EVENTS_PER_TURN", 2)
    webhook_to(receiver, account=firm)
    for position, account in [(1, firm), (2, fund), (10**9, firm), (10**9 + 1, firm)]:
        happen(account)
        Event.objects.filter(position=None).update(position=position)

    deliver()
    assert [body["position"] for body in receiver.bodies] == [1, 10**9]
    deliver()

    assert [body["position"] for body in receiver.bodies] == [1, 10**9, 10**9 + 1]


def test_retries_keep_one_id_for_about_a_day_and_a_resend_keeps_it_too(clock, firm, receiver):
    admin, (webhook, secret), start = Caller("admin"), webhook_to(receiver), timezone.now()
    receiver.status = 503
    happen(firm)
    deliver()
    deliver()
    assert len(receiver.requests) == 1
    while due_at := Delivery.objects.get().due_at:
        clock.move_to(due_at + timedelta(seconds=1))
        deliver()

    [failed] = admin.rows("deliveries/", destination=webhook.pk, state="failed")
    assert [attempt["status"] for attempt in failed["attempts"]] == [503] * 11
    assert timedelta(hours=23) < timezone.now() - start < timedelta(hours=25)
    assert "HTTP 503" in admin.get(f"webhooks/{webhook.pk}/").json()["problem"]

    receiver.status = 204
    assert admin.post(f"webhooks/{webhook.pk}/resend-failed/").json() == {"count": 1}
    deliver()
    assert admin.post(f"deliveries/{failed['id']}/resend/").status_code == 202
    deliver()

    assert [request.headers["webhook-id"] for request in receiver.requests] == [
        failed["message_id"],
    ] * 13
    assert verified(secret, receiver.requests[-1])["type"] == "leg.settled"
    assert (
        Delivery.objects.get().state,
        admin.get(f"webhooks/{webhook.pk}/").json()["problem"],
    ) == ("delivered", "")


def test_what_a_dead_worker_held_is_sent_later(clock, firm, receiver, monkeypatch):
    webhook_to(receiver)
    happen(firm)
    with monkeypatch.context() as dying, pytest.raises(ZeroDivisionError):
        dying.setattr(sending, "_record", lambda *_: 1 / 0)
        deliver()

    clock.shift(61)
    deliver()

    first, second = receiver.requests
    assert (first.headers["webhook-id"], first.body) == (second.headers["webhook-id"], second.body)


def test_a_slow_a_dead_and_an_unreadable_endpoint_hold_up_no_other(firm, receiver, second_receiver):
    others_done, waited = threading.Event(), []

    def slow(handler):
        waited.append(others_done.wait(10))
        handler.reply(200)

    def quick(handler):
        handler.reply(200)
        if len(second_receiver.requests) == 3:
            others_done.set()

    receiver.answer, second_receiver.answer = slow, quick
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        dead, unreadable = webhook_to(receiver)[0], webhook_to(receiver)[0]
        change_destination(
            actor=SERVICE,
            destination=dead,
            url=f"http://127.0.0.1:{closed.getsockname()[1]}/",
        )
        Destination.objects.filter(pk=unreadable.pk).update(sealed="under another key")
        webhook_to(receiver), webhook_to(second_receiver)
        for _ in range(3):
            happen(firm)
        deliver()

    assert waited == [True] * 3
    assert "Could not connect" in Destination.objects.get(pk=dead.pk).last_error
    assert "PRIMERECON_ENCRYPTION_KEYS" in Destination.objects.get(pk=unreadable.pk).last_error


@pytest.mark.django_db(transaction=True)
def test_no_transaction_or_row_is_held_during_a_send(firm, receiver):
    (webhook, _), [(sender,)], states = webhook_to(receiver), fetch("SELECT pg_backend_pid()"), []

    def look_and_remove(handler):
        states.extend(
            fetch("SELECT state FROM pg_stat_activity WHERE pid = %(pid)s", {"pid": sender}),
        )
        remove_destination(actor=SERVICE, destination=webhook)
        connection.close()
        handler.reply(200)

    receiver.answer = look_and_remove
    happen(firm)
    deliver()

    assert states in ([("idle",)], [("active",)])
    assert not Delivery.objects.exists()


def test_a_dripping_answer_is_cut_off(firm, receiver, monkeypatch):
    def drip(handler):
        handler.wfile.write(b"HTTP/1.1 200 OK\r\nX-Slow: ")
        while not receiver.stopping.wait(0.02):
            handler.wfile.write(b"x")

    monkeypatch.setattr(transports, "SEND_SECONDS", 0.3)
    receiver.answer = drip
    webhook_to(receiver)
    happen(firm)
    deliver()

    assert Attempt.objects.get().error == "The endpoint did not answer in time."


@pytest.mark.parametrize(("start", "state"), [(b"\r\n", "delivered"), (b"X-Long: ", "pending")])
def test_an_endless_answer_is_not_read(firm, receiver, start, state):
    def endless(handler):
        handler.wfile.write(b"HTTP/1.1 200 OK\r\n" + start)
        while not receiver.stopping.is_set():
            handler.wfile.write(b"x" * 65536)

    receiver.answer = endless
    webhook_to(receiver)
    happen(firm)
    deliver()

    assert Delivery.objects.get().state == state
    assert "in time" not in Attempt.objects.get().error


def test_neither_a_redirect_nor_a_proxy_is_followed(firm, receiver, second_receiver, monkeypatch):
    for variable in ("http_proxy", "all_proxy"):
        monkeypatch.setenv(variable, second_receiver.origin)
    monkeypatch.setenv("no_proxy", "")
    receiver.answer = lambda handler: handler.reply(307, Location=second_receiver.url)
    webhook_to(receiver)
    happen(firm)
    deliver()

    assert (len(receiver.requests), second_receiver.requests) == (1, [])
    assert "Redirects are not followed" in Attempt.objects.get().error


def test_the_given_address_is_used_and_the_certificate_must_match_the_name(tmp_path, monkeypatch):
    key, name, now = (
        ec.generate_private_key(ec.SECP256R1()),
        x509.Name.from_rfc4514_string("CN=own"),
        timezone.now(),
    )
    builder = x509.CertificateBuilder(
        name,
        name,
        key.public_key(),
        1,
        now - timedelta(1),
        now + timedelta(1),
    )
    builder = builder.add_extension(
        x509.SubjectAlternativeName([x509.DNSName("hooks.test")]),
        critical=False,
    )
    pem = tmp_path / "own.pem"
    private = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    pem.write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(Encoding.PEM) + private)
    context, server = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), Receiver()
    context.load_cert_chain(pem)
    server.socket = context.wrap_socket(server.socket, server_side=True)
    monkeypatch.setattr(transports, "tls_context", lambda: ssl.create_default_context(cafile=pem))

    def post_as(host):
        target = Target(
            "https",
            host,
            host,
            server.server_port,
            "/in?a=1",
            (ip_address("127.0.0.1"),),
        )
        return transports.post_to(target, b"{}", {})

    with serving(server):
        assert "CERTIFICATE_VERIFY_FAILED" in post_as("other.test").error
        assert post_as("hooks.test") == transports.Result(status=200)
    assert [(request.headers["Host"], request.path) for request in server.requests] == [
        ("hooks.test", "/in?a=1"),
    ]


def test_the_old_secret_signs_only_during_the_overlap(clock, firm, receiver):
    admin = Caller("admin")
    webhook, old = webhook_to(receiver)
    new = admin.post(f"webhooks/{webhook.pk}/rotate-secret/").json()["secret"]
    happen(firm)
    deliver()
    assert verified(old, receiver.requests[0]) == verified(new, receiver.requests[0])

    clock.shift(timedelta(hours=25))
    happen(firm)
    deliver()
    newest = rotate_secret(actor=SERVICE, webhook=webhook, overlap_hours=0)[1]
    happen(firm)
    deliver()

    for request, good, bad in zip(receiver.requests[1:], (new, newest), (old, new), strict=True):
        assert verified(good, request)
        with pytest.raises(WebhookVerificationError):
            verified(bad, request)


def test_the_secret_and_the_path_appear_nowhere_afterwards(firm, receiver, caplog):
    caplog.set_level(logging.DEBUG)
    admin, receiver.status = Caller("admin"), 500
    made = admin.post(
        "webhooks/",
        {"name": "books", "url": receiver.url, "allow_internal": True},
        key="k",
    ).json()
    admin.patch(f"webhooks/{made['id']}/", {"url": f"{receiver.url}2", "account": "firm"})
    assert admin.post(f"webhooks/{made['id']}/test/").status_code == 202
    deliver()

    assert verified(made["secret"], receiver.requests[0])["type"] == "webhook.test"
    assert (receiver.requests[0].path, Delivery.objects.get().state) == (
        "/hook/s3cret-path2",
        "failed",
    )
    stored = [list(model.objects.values()) for model in (Destination, Attempt, AuditEntry)]
    seen = repr([admin.rows("webhooks/"), admin.rows("deliveries/"), stored, caplog.text])
    assert "s3cret" not in seen
    assert made["secret"].removeprefix("whsec_") not in seen
    assert admin.client.delete(f"{ROOT}webhooks/{made['id']}/").status_code == 204
    steps = AuditEntry.objects.filter(subject=f"webhook:{made['id']}", actor="admin").order_by("id")
    assert [entry.action for entry in steps] == [
        f"webhook.{s}" for s in ("added", "changed", "tested", "removed")
    ]


def test_a_webhook_that_was_switched_off_catches_up(firm, receiver):
    admin, (webhook, _) = Caller("admin"), webhook_to(receiver, active=False)
    happen(firm)
    deliver()
    assert (receiver.requests, refusal(admin.post(f"webhooks/{webhook.pk}/test/"))) == (
        [],
        (409, "destination_inactive"),
    )

    admin.patch(f"webhooks/{webhook.pk}/", {"active": True})
    deliver()

    assert len(receiver.requests) == 1


def test_narrowing_to_one_account_drops_what_was_queued_for_others(firm, fund, receiver):
    (webhook, _), receiver.status = webhook_to(receiver), 500
    happen(firm), happen(fund)
    deliver()

    change_destination(actor=SERVICE, destination=webhook, account=fund)

    assert Delivery.objects.get().event.account == fund


def test_an_admin_of_one_account_may_not_add_one_and_a_misspelling_is_refused(firm, receiver):
    guest, body = (
        Caller("guest", role=""),
        {"name": "books", "url": receiver.url, "allow_internal": True},
    )
    Grant.objects.create(user=guest.user, account=firm, role="admin")

    assert refusal(guest.post("webhooks/", body | {"account": "firm"})) == (
        403,
        "permission_denied",
    )
    for wrong in ({"types": ["leg.setled"]}, {"account": "frim"}):
        assert refusal(Caller("admin").post("webhooks/", body | wrong)) == (400, "invalid")
    assert not Destination.objects.exists()


def test_the_log_is_pruned_by_size_and_age_but_never_of_what_is_owed(
    clock,
    firm,
    receiver,
    monkeypatch,
):
    monkeypatch.setattr(deliveries, "MAX_KEPT", 2)
    webhook_to(receiver)
    for receiver.status in (200, 200, 200, 500):
        happen(firm)
        deliver()

    deliveries.prune()
    assert sorted(Delivery.objects.values_list("event__position", flat=True)) == [2, 3, 4]
    clock.shift(timedelta(days=31))
    deliveries.prune()

    assert (Delivery.objects.get().state, Attempt.objects.count(), Event.objects.count()) == (
        "pending",
        1,
        4,
    )
