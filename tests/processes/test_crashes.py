"""One deployment with two hosts' worth of workers and two beats, put through each crash in turn.

Each test settles a batch on an account of its own, at a Kraken that would pay a leg again if asked
twice.
"""

import json
import time
from decimal import Decimal
from urllib.parse import urlsplit

import psycopg
import pytest
import redis

from primerecon.runtime.parts import WORKERS
from tests.processes.stack import REPLICAS, eventually
from tests.world import SETTLE

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("processes")]
OWED = {"ETH": Decimal(2), "USD": Decimal(26000)}
READ_BACK_WITHIN_SECONDS = 60


class Settlement:
    def __init__(self, service, slug):
        self.service, self.path = service, f"accounts/{slug}/"
        self.firm = service.sandbox.add_firm(
            slug,
            "pro",
            balances={"USD": "1000000", "ETH": "20"},
            locks_legs=False,
        )
        self.firm.prime_trade("BTC-USD", "buy", quantity="0.5", price="64000")
        self.firm.prime_trade("ETH-USD", "sell", quantity="2", price="3000")
        account = {
            "slug": slug,
            "name": slug,
            "mode": "live",
            "tier": "pro",
            "credentials": self.firm.credentials,
        }
        service.admin.post("accounts/", json=account).raise_for_status()
        service.firms[slug] = self.firm
        made = service.until(
            self.ask(kind="create_batch", asset_kind="currency"),
            lambda one: one["result"],
        )
        self.batch_id = made["result"]["batch"]
        self.batch = f"{self.path}batches/{self.batch_id}/"
        service.until(
            self.batch,
            lambda one: {leg["asset"] for leg in one["legs"] if not leg["blockers"]} == set(OWED),
        )

    def ask(self, **body):
        answer = self.service.operator.post(f"{self.path}instructions/", json=body)
        assert answer.status_code == 201, answer.text
        return f"{self.path}instructions/{answer.json()['id']}/"

    def pay(self, asset):
        payment = self.ask(kind="settle_leg", batch=self.batch_id, asset=asset)
        self.service.approver.post(f"{payment}approve/").raise_for_status()
        return payment

    def pay_up_to_the_reply(self):
        """Kraken has moved the dollars, and the service has not heard.

        The ether is approved and waits behind.
        """
        hold = self.firm.hold_reply(SETTLE)
        payment = self.pay("USD")
        self.pay("ETH")
        hold.wait_until_reached(120)
        return payment, hold

    def await_read_back(self, payment, since):
        outcome = self.service.until(
            payment,
            lambda one: one["state"] not in ("sending", "unknown"),
        )
        assert time.monotonic() - since < READ_BACK_WITHIN_SECONDS
        assert (outcome["state"], outcome["code"]) == ("succeeded", "read_back")

    def finish(self):
        self.service.until(self.batch, lambda one: one["status"] == "completed")
        assert paid(self.firm) == list(OWED.items())


def paid(firm):
    return sorted((payment.asset, payment.amount) for payment in firm.payments)


def is_calling(container, url):
    connections = (one for process in container.processes() for one in process.net_connections())
    return any(one.raddr and one.raddr.port == urlsplit(url).port for one in connections)


def test_the_compose_file_settles_a_batch_and_passes_its_own_health_checks(service):
    settlement = Settlement(service, "quiet")
    for asset in OWED:
        settlement.pay(asset)

    settlement.finish()
    assert [name for name in REPLICAS if not service.stack.is_healthy(name)] == []
    assert 'primerecon_account_paused{account="quiet"} 0.0' in service.monitor.get("/metrics").text


def test_another_worker_reads_back_what_a_killed_one_sent_and_readiness_sees_an_empty_queue(
    service,
):
    settlement = Settlement(service, "worker")
    payment, hold = settlement.pay_up_to_the_reply()
    [sender] = [
        one
        for one in service.stack.running["payments"]
        if is_calling(one, service.sandbox.rest_url)
    ]

    sender.kill()
    service.stack.kill("bulk")
    hold.release()

    settlement.await_read_back(payment, since=time.monotonic())
    service.await_trouble(["bulk"])
    assert not service.stack.is_healthy("bulk")
    service.stack.start("payments", "bulk")
    settlement.finish()


def test_the_whole_service_is_killed_between_send_and_record(service):
    settlement = Settlement(service, "service")
    payment, hold = settlement.pay_up_to_the_reply()

    service.stack.kill(*REPLICAS)
    hold.release()
    restarted_at = time.monotonic()
    service.stack.start(*REPLICAS)

    service.await_trouble([])
    settlement.await_read_back(payment, since=restarted_at)
    settlement.finish()


def test_postgresql_is_killed_between_send_and_record(service):
    settlement = Settlement(service, "postgres")
    payment, hold = settlement.pay_up_to_the_reply()

    service.stack.kill("postgres")
    hold.release()
    service.await_trouble(["database"])
    restarted_at = time.monotonic()
    service.stack.start("postgres")

    eventually(lambda: service.stack.is_healthy("postgres"))
    settlement.await_read_back(payment, since=restarted_at)
    settlement.finish()


def test_redis_is_emptied_and_then_killed_in_the_middle_of_a_batch(service):
    settlement = Settlement(service, "redis")
    payment = settlement.pay("USD")
    with redis.Redis.from_url(service.stack.environment("web")["REDIS_URL"]) as broker:
        broker.flushall()
    service.until(payment, lambda one: one["state"] == "succeeded")

    service.stack.kill("redis")
    settlement.pay("ETH")
    assert "redis" in service.trouble()
    service.stack.start("redis")

    settlement.finish()
    service.await_trouble([])


def test_through_it_all_no_nonce_was_refused_no_break_opened_and_no_secret_logged(service):
    settlement = Settlement(service, "busy")
    for asset in OWED:
        settlement.pay(asset)
        for _ in range(10):  # every poll at once, on both hosts, against the payment
            service.operator.post(f"{settlement.path}sync/").raise_for_status()
    settlement.finish()

    for slug, firm in service.firms.items():
        batch = f"accounts/{slug}/batches/{firm.batches[0].id}/"
        service.operator.post(f"accounts/{slug}/sync/").raise_for_status()
        service.until(batch, lambda one: all(leg["ledger_entries"] for leg in one["legs"]))
        assert (paid(firm), [call for call in firm.calls if call.error]) == (list(OWED.items()), [])
    assert service.get("events/?type=break.*,breaks.*")["results"] == []
    assert all(one.tether.is_running() for group in service.stack.running.values() for one in group)
    lines = [line for name in REPLICAS for line in service.stack.lines(name)]
    assert [line for line in lines if not line.startswith("{")] == []
    assert any("request_id" in json.loads(line) for line in lines)
    keys = [
        text
        for firm in service.firms.values()
        for key in firm.credentials.values()
        for text in key.values()
    ]
    assert [
        secret for secret in (*keys, *service.stack.secrets.values()) if secret in "".join(lines)
    ] == []


def test_a_backup_taken_while_it_runs_is_restored_and_pays_nothing_again(service):
    settlement = Settlement(service, "restored")
    payment = settlement.ask(kind="settle_leg", batch=settlement.batch_id, asset="USD")
    service.stack.command("backup", "before")
    service.approver.post(f"{payment}approve/").raise_for_status()
    settlement.pay("ETH")
    settlement.finish()
    assert "Stop the service first" in service.stack.command(
        "restore",
        "before",
        "--overwrite",
        status=2,
    )

    service.stack.kill(*REPLICAS)
    assert "restored: Cancelled instruction" in service.stack.command(
        "restore",
        "before",
        "--overwrite",
    )
    service.stack.start(*REPLICAS)

    service.await_trouble([])
    service.approver.post(f"{settlement.path}unhalt/").raise_for_status()
    settlement.finish()
    assert service.get(payment)["state"] == "cancelled"


def test_workers_keep_their_connections_from_job_to_job(service):
    def sessions_and_last_run():
        return database.execute(
            """SELECT sessions, succeeded_at FROM pg_stat_database, jobs_job
            WHERE datname = current_database() AND kind = 'events.publish'""",
        ).fetchone()

    threads = sum(WORKERS[name].threads * REPLICAS[name] for name in WORKERS)
    with psycopg.connect(
        service.stack.environment("web")["DATABASE_URL"],
        autocommit=True,
    ) as database:
        before, _ = sessions_and_last_run()
        for _ in range(threads):  # each turn takes a sweep and a job
            database.execute(
                (
                    "UPDATE jobs_job SET due_at = now(),"
                    " succeeded_at = NULL WHERE kind = 'events.publish'"
                ),
            )
            eventually(lambda: sessions_and_last_run()[1])

        assert sessions_and_last_run()[0] - before < 2 * threads


def test_a_batch_is_proven_and_paid_while_no_bulk_work_moves(service):
    service.stack.kill("bulk")
    settlement = Settlement(service, "nobulk")
    for asset in OWED:
        settlement.pay(asset)

    settlement.finish()
    service.stack.start("bulk")
