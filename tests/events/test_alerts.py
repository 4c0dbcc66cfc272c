import email
import email.policy
import runpy
import socket
import threading
from socketserver import StreamRequestHandler, ThreadingTCPServer

import pytest
from django.core.exceptions import ImproperlyConfigured
from django.db import IntegrityError

from accounts.access import SERVICE
from accounts.errors import BadInput
from primerecon import mail
from settlement.events import transports
from settlement.events.catalogue import TOPIC_OF, TOPICS, TYPES
from settlement.events.destinations import add_channel
from settlement.events.models import Attempt, Delivery
from tests.api.support import Caller, refusal
from tests.events.support import deliver, happen, serving, slack_to

DESK = {"kind": "email", "name": "desk", "recipients": ["operations@firm.test"]}


class Smtp(StreamRequestHandler):
    def handle(self):
        self.wfile.write(b"220 ready\r\n")
        for line in self.rfile:
            if line.upper().startswith(b"DATA"):
                self.wfile.write(b"354 go on\r\n")
                text = b"".join(iter(self.rfile.readline, b".\r\n"))
                self.server.messages.append(
                    email.message_from_bytes(text, policy=email.policy.default),
                )
            self.wfile.write(b"250 ok\r\n")


@pytest.fixture
def mail_settings(monkeypatch):
    def read(url, sender="primerecon@firm.test"):
        monkeypatch.setenv("EMAIL_URL", url)
        monkeypatch.setenv("PRIMERECON_FROM_EMAIL", sender)
        monkeypatch.setenv("PRIMERECON_PUBLIC_URL", "https://recon.firm.test/")
        found = runpy.run_path(mail.__file__)
        return {name: found[name] for name in found["__all__"]}

    return read


@pytest.fixture
def use_mail_server(settings, mail_settings):
    def use(port):
        for name, value in mail_settings(f"smtp://127.0.0.1:{port}").items():
            setattr(settings, name, value)

    return use


@pytest.fixture
def inbox(use_mail_server):
    server = ThreadingTCPServer(("127.0.0.1", 0), Smtp)
    server.messages, server.stopping = [], threading.Event()
    use_mail_server(server.server_address[1])
    with serving(server):
        yield server.messages


def texts(receiver):
    return [body["text"] for body in receiver.bodies]


def titles(receiver):
    return [text.splitlines()[0] for text in texts(receiver)]


def alerted(channel):
    return sorted(channel.deliveries.values_list("event__type", flat=True))


def test_each_topic_alerts_once_on_each_channel_that_wants_it(firm, fund, receiver):
    everything, some = (
        slack_to(receiver),
        slack_to(receiver, account=firm, wanted=["shortfall", "paused_key"]),
    )
    for type in TYPES:
        happen(firm, type, severity="high", subject=type)
    happen(fund, "account.paused")

    deliver()

    assert not Delivery.objects.exclude(state="delivered").exists()
    assert alerted(everything) == sorted([*TOPIC_OF, "account.paused"])
    assert alerted(some) == sorted([*TOPICS["shortfall"], *TOPICS["paused_key"]])
    with pytest.raises(IntegrityError):
        Delivery.objects.create(destination=some, event=some.deliveries.first().event)


@pytest.mark.parametrize(
    ("life", "alerts"),
    [
        ("opened:low escalated:medium closed:medium", []),
        ("opened:medium escalated:high", [1]),
        ("opened:high escalated:high escalated:critical escalated:high escalated:critical", [0, 2]),
        ("opened:critical closed:critical opened:low escalated:high", [0, 3]),
        ("opened:high resolved:high reopened:high", [0, 2]),
    ],
)
def test_a_break_alerts_when_it_is_newly_serious(firm, receiver, life, alerts):
    slack_to(receiver)
    for index, step in enumerate(life.split()):
        action, severity = step.split(":")
        happen(firm, f"break.{action}", str(index), "break:1", severity=severity)

    deliver()

    assert [int(text.splitlines()[1]) for text in texts(receiver)] == alerts


def test_a_payment_whose_transfer_fails_alerts_each_channel_once(world, receiver, monkeypatch):
    world.firm.prime_trade("BTC-USD", "buy", quantity="0.5", price="64000")
    payment = world.approved(world.open_batch(), "USD")
    monkeypatch.setattr(
        "kraken_gateway.sandbox.wire.prime_settlement._transfer_status",
        lambda _: "failed",
    )
    channels = [
        slack_to(receiver, wanted=topics)
        for topics in ([], ["failed_transfer"], ["failed_instruction"])
    ]

    world.run("instructions.run", "events.publish")

    payment.refresh_from_db()
    assert payment.code == "transfer_failed"
    assert list(map(alerted, channels)) == [
        ["transfer.failed"],
        ["transfer.failed"],
        ["instruction.failed"],
    ]


def test_a_cut_off_with_no_trades_alerts_nobody(firm, receiver):
    slack_to(receiver)
    for code in ("no_trades", "batch_active"):
        happen(firm, "instruction.failed", code, code=code)

    deliver()

    assert [text.splitlines()[1] for text in texts(receiver)] == ["batch_active"]


def test_routine_alerts_are_folded_into_digests(clock, firm, receiver):
    slack_to(receiver)
    for _ in range(200):
        happen(firm, "instruction.awaiting_approval")
    happen(firm, "feed.stale", "The ledger is stale.")
    deliver()

    *singles, digest = texts(receiver)
    assert len(singles) == 5
    assert digest.startswith("196 alerts\nApproval needed (firm): 195\nStale mirror (firm): 1\n")
    assert "The ledger is stale." in digest.splitlines()[4]
    assert "And 146 more" in digest

    for _ in range(4):
        clock.shift(60)
        happen(firm, "leg.waiting")
        deliver()
    assert len(receiver.requests) == 6
    clock.shift(61)
    deliver()
    assert titles(receiver)[6:] == ["4 alerts"]

    clock.shift(15 * 60)
    happen(firm, "leg.waiting")
    deliver()
    assert titles(receiver)[7] == "Ready to request: Firm"
    assert Attempt.objects.count() == Delivery.objects.filter(state="delivered").count() == 206


def test_urgent_alerts_go_first_and_at_once_when_the_allowance_is_spent(clock, firm, receiver):
    slack_to(receiver)
    for _ in range(6):
        happen(firm, "instruction.awaiting_approval")
    deliver()
    receiver.requests.clear()

    happen(firm, "instruction.awaiting_approval")
    for number in range(200):
        happen(firm, "break.opened", f"Break {number}.", f"break:{number}", severity="high")
    happen(firm, "break.opened", "The worst break.", "break:200", severity="critical")
    for type in ("person.added", "leg.due_soon", "instruction.unknown", "account.halted"):
        happen(firm, type)
    deliver()

    assert titles(receiver) == [
        "Halted account: Firm",
        "Unknown instruction: Firm",
        "Payment at risk: Firm",
        "Security change: Firm",
        "Serious break (201): Firm",
    ]
    assert "The worst break." in texts(receiver)[-1].splitlines()[3]


def test_urgent_alerts_leave_the_routine_allowance_alone(clock, firm, receiver):
    slack_to(receiver)
    for _ in range(8):
        happen(firm, "transfer.failed")
        deliver()

    happen(firm, "instruction.awaiting_approval")
    happen(firm, "controls.proposed")
    deliver()

    assert titles(receiver) == ["Failed transfer: Firm"] * 8 + ["Approval needed: Firm"] * 2


def test_a_digest_that_fails_loses_none_of_its_alerts(clock, firm, receiver):
    slack_to(receiver)
    receiver.status = 500
    for _ in range(20):
        happen(firm, "feed.stale")
    deliver()

    receiver.status = 200
    clock.shift(301)
    deliver()

    assert [text.splitlines()[0] for text in texts(receiver)[5:]] == ["15 alerts", "20 alerts"]
    assert Delivery.objects.filter(state="delivered").count() == 20


def test_text_stays_text_in_slack(firm, receiver):
    firm.name = "<!here>"
    firm.save()
    slack_to(receiver)
    happen(firm, "account.halted", "<!channel> @everyone\n<https://x.test|pay> & *now*")
    deliver()

    [body] = receiver.bodies
    assert body["mrkdwn"] is False
    assert body["text"].splitlines()[:2] == [
        "Halted account: &lt;!here&gt;",
        "&lt;!channel&gt; @\N{ZERO WIDTH SPACE}everyone &lt;https://x.test|pay&gt; &amp; *now*",
    ]


def test_an_email_has_a_link_and_text_stays_out_of_its_headers(firm, inbox):
    firm.name = "Société\r\nBcc: other@firm.test"
    firm.save()
    add_channel(actor=SERVICE, **DESK)
    happen(firm, "instruction.awaiting_approval", "Pay <b>5 €</b>.", "instruction:7")
    deliver()

    [message] = inbox
    assert (
        message["Subject"].strip() == "[primerecon] Approval needed: Société Bcc: other@firm.test"
    )
    assert (message["From"], message["To"], message["Bcc"]) == (
        "primerecon@firm.test",
        "operations@firm.test",
        None,
    )
    assert message.get_content_type() == "text/plain"
    assert message.get_content().splitlines()[::2] == [
        "Pay <b>5 €</b>.",
        "https://recon.firm.test/search/?q=instruction%3A7",
    ]


def test_with_no_mail_server_the_channel_says_so_and_the_alert_waits(clock, firm, inbox, settings):
    settings.MAIL_CONFIGURED, admin = False, Caller("admin")
    assert "EMAIL_URL" in admin.post("alerts/", DESK).json()["problem"]
    happen(firm, "account.paused")
    deliver()
    [waiting] = admin.rows("deliveries/", state="pending")
    assert ("EMAIL_URL" in waiting["attempts"][0]["error"], inbox) == (True, [])

    settings.MAIL_CONFIGURED = True
    clock.shift(6)
    admin.post(f"alerts/{waiting['destination']}/test/")
    deliver()

    assert [message["Subject"] for message in inbox] == [
        "[primerecon] Test alert",
        "[primerecon] Paused key: Firm",
    ]
    assert admin.rows("alerts/")[0]["problem"] == ""


def test_a_silent_mail_server_is_given_up_on(firm, use_mail_server, monkeypatch):
    monkeypatch.setattr(transports, "SEND_SECONDS", 0.2)
    add_channel(actor=SERVICE, **DESK)
    happen(firm, "account.paused")
    with socket.create_server(("127.0.0.1", 0)) as silent:
        use_mail_server(silent.getsockname()[1])
        deliver()

    assert Attempt.objects.get().error == "The mail server did not answer in time."


@pytest.mark.parametrize(
    ("wrong", "code"),
    [
        ({"recipients": []}, "invalid_recipients"),
        ({"recipients": ["a@firm.test\nBcc: b@firm.test"]}, "invalid_recipients"),
        ({"recipients": ['"a\\\rb"@firm.test']}, "invalid_recipients"),
        ({"wanted": ["weather"]}, "unknown_topic"),
        ({"name": "a\nb"}, "invalid_name"),
        ({"kind": "slack"}, "invalid_url"),
        ({"kind": "webhook"}, "invalid_kind"),
    ],
)
def test_a_channel_that_could_not_work_is_refused(db, wrong, code):
    with pytest.raises(BadInput) as raised:
        add_channel(actor=SERVICE, **DESK | wrong)

    assert raised.value.code == code


def test_a_slack_url_is_never_shown_whole(db, receiver):
    admin, channel = Caller("admin"), slack_to(receiver)

    changed = admin.patch(f"alerts/{channel.pk}/", {"topics": ["shortfall"]})

    assert (changed.json()["origin"], changed.json()["topics"]) == (receiver.origin, ["shortfall"])
    assert b"s3cret" not in changed.content
    assert refusal(admin.post(f"webhooks/{channel.pk}/rotate-secret/")) == (404, "not_found")


def test_mail_settings_come_from_one_url(mail_settings):
    found = mail_settings("smtp+tls://user:p%40ss@mail.test")

    assert (found["EMAIL_PORT"], found["EMAIL_USE_TLS"], found["EMAIL_HOST_PASSWORD"]) == (
        587,
        True,
        "p@ss",
    )
    assert mail_settings("")["MAIL_CONFIGURED"] is False
    with pytest.raises(ImproperlyConfigured, match="PRIMERECON_FROM_EMAIL"):
        mail_settings("smtp://mail.test", sender="")
    with pytest.raises(ImproperlyConfigured, match="EMAIL_URL must look like"):
        mail_settings("smtp://user:pass/word@mail.test")
