import threading
from contextlib import nullcontext
from decimal import Decimal
from functools import partial

import pytest
from django.db import DatabaseError, transaction

from accounts import audit, audit_verifier
from accounts.access import SERVICE
from accounts.models import Account, AuditEntry, AuditHead, AuditLink, Grant
from primerecon import cli
from settlement.db import execute, fetch
from tests.api.support import Caller
from tests.threads import at_once
from tests.world import person

pytestmark = pytest.mark.usefixtures("transactional_db")
AWKWARD = {
    "amount": Decimal("1.50"),
    "large": 1e20,
    "text": 'é "\\ 3:-\n𝄞',
    "nothing": None,
    "b": [{"z": 1, "a": 2}],
}


@transaction.atomic
def note(subject="x", **details):
    audit.record("noted", actor=SERVICE, subject=subject, **details)


def tamper(sql):
    """As the database's owner could, with the triggers off."""
    tables = [model._meta.db_table for model in (AuditEntry, AuditLink, AuditHead)]
    with transaction.atomic():
        execute("; ".join(f"ALTER TABLE {table} DISABLE TRIGGER ALL" for table in tables))
        execute(sql.format(entry=tables[0], link=tables[1], head=tables[2]))
        execute("; ".join(f"ALTER TABLE {table} ENABLE TRIGGER ALL" for table in tables))


@pytest.fixture
def ids():
    account = Account.objects.create(slug="firm", name="Firm")
    for number in range(4):
        note(f"thing:{number}", account=account, before={}, after=AWKWARD, trace_id="trace")
    return list(AuditEntry.objects.order_by("id").values_list("id", flat=True))


def test_a_change_to_any_column_is_found(ids):
    assert audit_verifier.verify().position == 4
    forged = {
        "at": "at + interval '1 microsecond'",
        "account_id": "NULL",
        "before": "NULL",
        "after": "'[]'",
    }
    columns = [field.column for field in AuditEntry._meta.fields if not field.primary_key]
    execute(f"CREATE TEMP TABLE original AS SELECT * FROM accounts_auditentry WHERE id = {ids[1]}")

    for column in columns:
        tamper(
            (
                f"UPDATE {{entry}} SET {column} = {forged.get(column, repr('forged'))} WHERE id ="
                f" {ids[1]}"
            ),
        )
        with pytest.raises(
            audit_verifier.BrokenChain,
            match=f"Entry {ids[1]}, at position 2, was edited",
        ):
            audit_verifier.verify()
        tamper(
            f"UPDATE {{entry}} SET {column} = (SELECT {column} FROM original) WHERE id = {ids[1]}",
        )
    execute("DROP TABLE original")
    assert audit_verifier.verify().position == 4


COPY = (
    "INSERT INTO {entry} (id, at, actor, via, action, subject, trace_id, request_id)"
    " VALUES (0, '2026-01-01', '', '', '', '', '', '');"
)
CUT = "DELETE FROM {entry} WHERE subject = 'thing:3'; DELETE FROM {link} WHERE position = 4;"


@pytest.mark.parametrize(
    ("sql", "finding"),
    [
        ("DELETE FROM {entry} WHERE subject = 'thing:1'", "Entry {1}, at position 2, was removed"),
        (
            "DELETE FROM {entry} WHERE subject = 'thing:1'; DELETE FROM {link} WHERE position = 2",
            "Position 2 was rem",
        ),
        (COPY, "Entry 0 is not in the chain"),
        (
            COPY + "INSERT INTO {link} (entry_id, position, digest) VALUES (0, 5, '')",
            "Entry 0, at position 5",
        ),
        (
            "UPDATE {link} SET position = -position WHERE position IN (2, 3);"
            "UPDATE {link} SET position = 5 + position WHERE position < 0",
            "Entry {2}, at position 2, was edited, moved",
        ),
        (CUT, "positions 4 to 4 are gone"),
        ("DELETE FROM {head}", "not the stored head"),
    ],
    ids=[
        "removed",
        "removed with its link",
        "inserted",
        "inserted with a link",
        "reordered",
        "cut off",
        "headless",
    ],
)
def test_tampering_is_found_and_named(ids, sql, finding):
    tamper(sql)

    with pytest.raises(audit_verifier.BrokenChain, match=finding.format(*ids)):
        audit_verifier.verify()


def test_a_kept_head_finds_a_cut_that_also_moved_the_stored_head(ids, monkeypatch, capsys):
    monkeypatch.setattr("primerecon.commands.audit.service", nullcontext)
    assert cli._dispatch(["audit", "verify"]) == 0
    kept = capsys.readouterr().out.splitlines()[-1]
    assert Caller("viewer").get("audit/head/").json()["position"] == 6
    assert cli._dispatch(["audit", "verify", "--head", kept]) == 0

    tamper(
        f"DELETE FROM {{entry}} WHERE id >= {ids[3]}; DELETE FROM {{link}} WHERE position > 3;"
        "UPDATE {head} SET position = 3, digest = (SELECT digest FROM {link} WHERE position = 3)",
    )
    note()

    assert cli._dispatch(["audit", "verify"]) == 0
    assert cli._dispatch(["audit", "verify", "--head", kept]) == 1
    assert "cut or rewritten" in capsys.readouterr().err


def test_links_cannot_be_changed_and_a_rollback_leaves_no_gap(ids):
    for change in (AuditLink.objects.all().delete, partial(AuditLink.objects.update, digest="")):
        with pytest.raises(DatabaseError):
            change()
    with transaction.atomic():
        note()
        with transaction.atomic():
            note()
            transaction.set_rollback(True)

    assert audit_verifier.verify().position == 5


def test_concurrent_commits_make_one_chain_which_verifies_meanwhile():
    def work():
        for _ in range(10):
            with transaction.atomic():
                note()
                note()

    *written, verified = at_once(*[work] * 5, lambda: [audit_verifier.verify() for _ in range(5)])

    # never half a transaction
    assert (written, [head.position % 2 for head in verified]) == ([None] * 5, [0] * 5)
    assert audit_verifier.verify().position == 100


def test_an_open_transaction_holds_up_nobody():
    with transaction.atomic():
        note("first to begin")
        assert at_once(
            lambda: (execute("SET lock_timeout = '5s'"), note("first to commit"))[1],
        ) == [None]

    in_order = AuditEntry.objects.order_by("link__position").values_list("subject", flat=True)
    assert list(in_order) == ["first to commit", "first to begin"]
    assert audit_verifier.verify().position == 2


def test_a_commit_that_waits_on_a_foreign_key_does_not_hold_the_chain():
    account, user = Account.objects.create(slug="firm", name="Firm"), person("viewer").user
    locked = threading.Event()

    def hold_the_account():
        with transaction.atomic():
            Account.objects.select_for_update().get()
            locked.set()
            blocked = (
                "SELECT 1 FROM pg_locks WHERE NOT granted AND pg_backend_pid() ="
                " ANY(pg_blocking_pids(pid))"
            )
            assert any(fetch(blocked) for _ in range(100_000))
            note()

    def refer_to_the_account():
        locked.wait(30)
        with transaction.atomic():
            note()
            Grant.objects.create(user=user, account=account, role="admin")

    assert at_once(hold_the_account, refer_to_the_account) == [None, None]
    assert audit_verifier.verify().position == 3


def test_the_api_lists_the_log_with_its_chain_and_filters(ids):
    admin = Caller("admin")
    reply = admin.post("people/", {"name": "clerk", "role": "viewer"})

    (entry,) = admin.rows("audit/", request_id=reply["X-Request-ID"])
    assert (entry["actor"], entry["action"], entry["account"]) == ("admin", "user.added", None)
    assert admin.get("audit/head/").json() == {"position": entry["position"], "hash": entry["hash"]}
    assert [entry["id"] for entry in admin.rows("accounts/firm/audit/")] == ids[::-1]
    assert [entry["id"] for entry in admin.rows("audit/", trace_id="trace", subject="thing:2")] == [
        ids[2],
    ]
