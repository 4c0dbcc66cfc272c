"""The named locks, against a second connection that takes them as release 0.1.0 did."""

import logging
from contextlib import contextmanager

import pytest
from django.db import connection, transaction

from accounts import locks
from accounts.locks import Lock, LockTimeout, lock
from accounts.models import Account
from settlement.instructions.models import Instruction
from tests.api.support import Caller, refusal
from tests.threads import at_once

pytestmark = pytest.mark.django_db(transaction=True)

INSTRUCTIONS = "accounts/firm/instructions/"
BATCH = {"kind": "create_batch", "asset_kind": "currency"}
RELEASED_SERVICE_KEYS = {"ADMINS": "admins", "EVENT_POSITIONS": "event positions"}
RELEASED_ACCOUNT_KEYS = {
    "SUBACCOUNTS": "subaccounts",
    "UPLOADS": "uploads",
    "INSTRUCTIONS": "instructions",
    "BOOKS": "books",
    "LEDGER": "ledger",
    "PRIME_TRADES": "prime_trades",
    "SPOT_TRADES": "spot_trades",
    "BATCHES": "batches",
    "BALANCES": "balances",
    "PROJECTION": "projection",
    "HOLDINGS": "holdings",
    "ORDERS": "orders",
    "SHORTFALLS": "shortfalls",
    "BREAKS": "breaks",
    "ACCOUNT_CODES": "account codes",
}


@pytest.fixture
def firm(monkeypatch):
    monkeypatch.setattr(locks, "BRIEF_SECONDS", 0.02)
    for name in Lock:
        monkeypatch.setattr(name, "timeout_seconds", 0.02)
    return Account.objects.create(slug="firm", name="Firm", mode="live")


@contextmanager
def held_elsewhere(key, account=None):
    other = connection.copy()
    hashed = "hashtext(%(key)s), %(id)s" if account else "hashtextextended(%(key)s, 0)"
    try:
        with other.cursor() as cursor:
            cursor.execute(
                f"SELECT pg_advisory_lock({hashed})",
                {"key": key, "id": account and account.pk},
            )
            yield
            cursor.execute("SELECT pg_advisory_unlock_all()")
    finally:
        other.close()


def test_each_lock_excludes_a_worker_of_the_release(firm):
    for account, keys in [(firm, RELEASED_ACCOUNT_KEYS), (None, RELEASED_SERVICE_KEYS)]:
        for name, key in keys.items():
            with held_elsewhere(key, account), pytest.raises(LockTimeout), transaction.atomic():
                lock(account, Lock[name])


def test_a_wait_past_the_timeout_is_refused_changes_nothing_and_can_be_tried_again(firm):
    operator = Caller("operator")
    with held_elsewhere("instructions", firm):
        assert refusal(operator.post(INSTRUCTIONS, BATCH)) == (409, "busy")
        assert refusal(operator.post(INSTRUCTIONS, BATCH, key="k")) == (409, "busy")
    assert not Instruction.objects.exists()

    assert operator.post(INSTRUCTIONS, BATCH, key="k").status_code == 201


def test_a_request_waits_only_so_long_for_another_with_its_idempotency_key(firm, monkeypatch):
    first, second, repeats = Caller("operator"), Caller("operator"), []
    save = Instruction.save

    def repeat_meanwhile(*args, **options):
        repeats.extend(
            [] if repeats else at_once(lambda: second.post(INSTRUCTIONS, BATCH, key="k")),
        )
        save(*args, **options)

    monkeypatch.setattr(Instruction, "save", repeat_meanwhile)
    made = first.post(INSTRUCTIONS, BATCH, key="k")

    assert (made.status_code, refusal(repeats[0])) == (201, (409, "busy"))
    assert "Idempotency-Key" in repeats[0].json()["message"]
    assert second.post(INSTRUCTIONS, BATCH, key="k").json()["id"] == Instruction.objects.get().pk


@pytest.mark.parametrize(
    ("transactions", "complaints"),
    [
        ([[Lock.INSTRUCTIONS, Lock.BREAKS, Lock.INSTRUCTIONS]], []),
        ([[Lock.BREAKS], [Lock.INSTRUCTIONS]], []),
        (
            [[Lock.BREAKS, Lock.INSTRUCTIONS]],
            ["The lock INSTRUCTIONS was taken after BREAKS, which is out of order."],
        ),
    ],
    ids=["in order", "in two transactions", "out of order"],
)
def test_taking_locks_out_of_order_is_logged(firm, monkeypatch, caplog, transactions, complaints):
    # The suite fails any test in which the real logger complains.
    monkeypatch.setattr(locks, "logger", logging.getLogger("expected"))
    for names in transactions:
        with transaction.atomic():
            for name in names:
                lock(firm, name)

    assert caplog.messages == complaints


def test_a_race_gives_a_refusal_as_a_result_and_raises_a_crash():
    def refuse():
        raise LockTimeout("books", 1)

    assert [type(result) for result in at_once(refuse, list)] == [LockTimeout, list]
    with pytest.raises(ZeroDivisionError):
        at_once(list, lambda: 1 / 0)
