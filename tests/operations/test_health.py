import os
import socket
from datetime import timedelta

import psycopg
import pytest
from django.db import connection
from django.utils import timezone
from prometheus_client.parser import text_string_to_metric_families

from accounts.models import Account, Credential
from primerecon.runtime.databases import with_database
from primerecon.runtime.parts import WORKERS
from settlement.events.models import Delivery, Destination
from settlement.jobs import heartbeats, queue
from settlement.jobs.models import Job
from tests.world import SETTLE

TOKEN = "a-token-for-the-scraper"


@pytest.fixture
def scrape(client, settings):
    settings.METRICS_TOKEN = TOKEN

    def read():
        text = client.get("/metrics", HTTP_AUTHORIZATION=f"Bearer {TOKEN}").content.decode()
        samples = (
            sample for family in text_string_to_metric_families(text) for sample in family.samples
        )
        return {
            (one.name.removeprefix("primerecon_"), *one.labels.values()): one.value
            for one in samples
        }

    return read


def failing(client):
    answer = client.get("/readyz")
    found = [name for name, state in answer.json()["checks"].items() if state != "ok"]
    assert answer.status_code == (503 if found else 200)
    return found


def test_every_queue_has_a_worker():
    assert (*WORKERS, "beat") == heartbeats.PARTS


@pytest.mark.parametrize("dead", ["beat", "payments"])
def test_readiness_names_the_part_that_fell_silent_and_health_does_not_mind(
    db,
    client,
    clock,
    dead,
):
    heartbeats.record(heartbeats.PARTS)
    assert failing(client) == []

    clock.shift(31)
    heartbeats.record([part for part in heartbeats.PARTS if part != dead])

    assert (failing(client), client.get("/healthz").status_code) == ([dead], 200)


def test_one_live_host_is_enough(db, client, clock, monkeypatch):
    heartbeats.record(heartbeats.PARTS)
    clock.shift(31)
    monkeypatch.setattr(socket, "gethostname", lambda: "another")
    heartbeats.record(heartbeats.PARTS)

    assert failing(client) == []


def test_readiness_notices_redis(db, client, settings):
    heartbeats.record(heartbeats.PARTS)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        settings.REDIS_URL = f"redis://127.0.0.1:{closed.getsockname()[1]}"

        assert failing(client) == ["redis"]


def test_probes_need_neither_the_public_name_nor_https_but_pages_do(db, client, settings):
    settings.SECURE_SSL_REDIRECT = True

    assert [
        client.get(path, HTTP_HOST="web:8000").status_code for path in ("/healthz", "/login/")
    ] == [200, 400]


@pytest.mark.parametrize(
    ("token", "offered", "status"),
    [
        ("", "Bearer ", 404),
        (TOKEN, "", 401),
        (TOKEN, "Bearer é", 401),
        (TOKEN, f"Bearer {TOKEN}", 200),
    ],
)
def test_metrics_need_their_token(db, client, settings, token, offered, status):
    settings.METRICS_TOKEN = token

    assert client.get("/metrics", HTTP_AUTHORIZATION=offered).status_code == status


def test_due_work_leaves_out_the_stream_and_what_is_running(db, scrape, clock):
    Account.objects.create(slug="firm", name="Firm")
    queue.enrol()
    now = timezone.now()
    Job.objects.update(due_at=now + timedelta(hours=1))
    Job.objects.filter(kind="instructions.run").update(due_at=now - timedelta(seconds=600))
    hour_ago = now - timedelta(hours=1)
    Job.objects.filter(kind__in=["mirror.prime", "imports.backfill"]).update(
        due_at=hour_ago,
        started_at=hour_ago,
    )

    with psycopg.connect(
        with_database(os.environ["DATABASE_URL"], connection.settings_dict["NAME"]),
    ) as runner:
        runner.execute(
            "SELECT pg_advisory_lock(hashtext('job'), %s::int)",
            [Job.objects.get(kind="imports.backfill").pk],
        )
        figures = scrape()

    waits = [
        figures["oldest_due_job_seconds", name] // 600 for name in ("payments", "polling", "bulk")
    ]
    assert (waits, figures["longest_running_job_seconds", "bulk"] // 600) == ([1, 0, 0], 6)
    assert figures["heartbeat_age_seconds", "beat"] == float("inf")


def test_metrics_show_an_account_in_trouble(world, scrape):
    world.firm.prime_trade("BTC-USD", "buy", quantity="0.5", price="64000")
    world.firm.overstate_leg("USD", "500")
    batch = world.open_batch()
    world.firm.lose_reply(SETTLE)
    world.pay(batch, "USD", override_reason="Agreed with the desk.")
    hook = Destination.objects.create(kind="webhook", name="Books", last_error="HTTP 500")
    Delivery.objects.create(destination=hook)
    assert 0 < scrape()["call_budget_used_ratio", "firm"] < 1
    Account.objects.update(paused_reason="Kraken rejected the key.")
    world.clock.shift(3600)

    figures = scrape()

    assert figures["open_breaks", "firm", world.account.breaks.get(status="open").severity] == 1
    assert figures["instructions", "firm", "unknown"] == figures["account_paused", "firm"] == 1
    assert figures["call_budget_used_ratio", "firm"] == figures["account_halted", "firm"] == 0
    assert figures["feed_lag_seconds", "firm", "ledger"] // 3600 == 1
    assert figures["destination_failing", str(hook.pk), "webhook"] == 1
    assert figures["oldest_pending_delivery_seconds", str(hook.pk), "webhook"] // 3600 == 1

    Credential.objects.update(sealed="under a lost key")
    assert scrape()["key_unreadable", "firm"] == 1
