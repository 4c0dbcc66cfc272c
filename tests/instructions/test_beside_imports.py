"""A large import is one long transaction. No step of a settlement may wait for it."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from io import BytesIO

import pytest
from django.db import connection, transaction
from django.utils import timezone

from settlement.db import execute
from settlement.imports.models import Upload
from settlement.imports.uploads import upload_file
from settlement.instructions.requests import request_batch
from settlement.jobs.runner import run_job
from tests.imports.support import as_csv, row

FILES = {
    "trades": b"txid,ordertxid,pair,time,type,ordertype,price,cost,fee,vol\n"
    b"T1,O1,XBTUSD,2026-03-02 12:00:00,buy,limit,100,100,0,1\n",
    "ledger": (
        b"txid,refid,time,type,asset,amount,fee,balance\n"
        b"L1,R1,2026-03-02 12:00:00,deposit,ZUSD,5,0,5\n"
    ),
    "books": as_csv([row("A")]),
}


@contextmanager
def importing(world, content):
    """Everything is loaded, and nothing is committed until the block ends."""
    loaded, finish = threading.Event(), threading.Event()

    def load():
        try:
            with transaction.atomic():
                upload = upload_file(
                    actor=world.operator,
                    account=world.account,
                    file=BytesIO(content),
                    name="a.csv",
                )
                loaded.set()
                finish.wait()
                return upload
        finally:
            loaded.set()
            connection.close()

    with ThreadPoolExecutor(1) as pool:
        upload = pool.submit(load)
        loaded.wait()
        execute("SET lock_timeout = '2s'")  # a step that waits fails, and so the test ends
        try:
            yield
        finally:
            finish.set()
            execute("RESET lock_timeout")
    assert upload.result().state == Upload.State.IMPORTED


@pytest.mark.parametrize("kind", FILES)
def test_a_new_trade_is_batched_proven_and_paid_while_an_import_is_open(world, kind):
    world.sync()
    with importing(world, FILES[kind]):
        world.firm.prime_trade()
        world.firm.spot_trade("ETH-USD")
        # none may hold its thread either
        for job in world.account.jobs.exclude(kind__startswith="imports."):
            world.account.jobs.filter(pk=job.pk).update(due_at=timezone.now())
            run_job(job.pk)
        request_batch(actor=world.operator, account=world.account)
        world.run("instructions.run", "batches.follow", "mirror.prime", "reconcile.run")
        payment = world.pay(world.account.batches.get(), "USD")

        assert list(world.account.jobs.exclude(error="").values_list("kind", "error")) == []
        assert (payment.state, len(world.firm.payments)) == ("succeeded", 1)
