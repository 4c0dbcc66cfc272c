"""A pack of any honest batch verifies, and tells what happened."""

import io
from decimal import Decimal

import pytest

from accounts.models import AuditEntry
from kraken_gateway.fields import dumps
from settlement.imports.uploads import upload_file
from settlement.instructions.controls import approve_controls, change_controls
from settlement.reports import downloads
from settlement.reports.pack.archive import CheckFailed
from settlement.reports.pack.verifier import verify
from tests.reports.support import (
    content,
    members,
    settle,
    verified,
    with_every_hash_fixed,
    zipped,
)
from tests.world import SETTLE, person


def test_a_clean_batch_verifies_and_its_hash_is_logged(world):
    world.firm.prime_trade(
        "BTC-USD",
        "buy",
        quantity="0.25",
        price="64001",
        fee="0.000000000000000001",
    )
    batch = settle(world)
    made = downloads.evidence_pack(actor=world.operator, batch=batch)
    body = content(made)

    logged = AuditEntry.objects.get(action="pack.made")
    pack = verify(io.BytesIO(body), logged.after["manifest_sha256"])

    assert (logged.actor, logged.subject, pack.sha256) == (
        "operator",
        f"batch:{batch}",
        made.manifest_sha256,
    )
    assert pack.proofs == {"BTC": "proven", "USD": "proven"}
    assert (pack.trade_count, pack.entry_count, pack.findings, pack.breaks, pack.unchecked) == (
        2,
        4,
        [],
        [],
        [],
    )
    assert [approval.approver for one in pack.instructions for approval in one.approvals] == [
        "approver",
    ]
    everything = b"".join(members(io.BytesIO(body)).values()).decode()
    assert not [
        part
        for key in world.firm.credentials.values()
        for part in key.values()
        if part in everything
    ]


def test_an_overridden_leg_verifies_with_its_break(world):
    world.firm.overstate_leg("USD", "5")
    pack = verified(world, settle(world, override_reason="Agreed with the desk"))

    assert [(one.kind, one.asset, one.difference) for one in pack.findings] == [
        ("leg_mismatch", "USD", -5),
    ]
    assert [(one.kind, Decimal(one.difference)) for one in pack.breaks] == [("leg_mismatch", -5)]
    assert pack.instructions[-1].override_reason == "Agreed with the desk"


def test_missing_and_revised_trades_verify_as_breaks(world):
    hidden = world.firm.prime_trade("BTC-USD", "buy", quantity="1", price="64000", hidden=True)
    batch = world.open_batch()
    world.firm.amend_trade(world.trade, quantity="0.6")
    world.catch_up(600)

    pack = verified(world, batch)

    expected = {("batch_trade_missing", hidden), ("trade_changed", world.trade)}
    assert {(one.kind, one.about) for one in pack.findings} == expected
    assert {(one.kind, one.refs[0]) for one in pack.breaks} == expected
    assert set(pack.proofs.values()) == {"unproven"}


@pytest.mark.parametrize("behaviour", [{"lists_transfers": False}, {"fees_netted": False}], ids=str)
def test_other_conventions_verify_clean(make_world, behaviour):
    world = make_world(**behaviour)
    world.account.stored_terms = {"fees_netted": behaviour.get("fees_netted", True)}
    world.account.save()
    world.firm.prime_trade("BTC-USD", "buy", quantity="0.5", price="64000", fee="12.80")

    pack = verified(world, settle(world))

    assert (pack.batch.status, pack.findings, set(pack.proofs.values())) == (
        "completed",
        [],
        {"proven"},
    )


def test_a_lost_reply_and_a_short_transfer_verify_at_every_step(world):
    batch = world.open_batch()
    world.firm.short_transfer("USD", "12.80")
    world.firm.lose_reply(SETTLE)
    for _ in range(2):
        world.pay(batch, "USD")
        assert verified(world, batch).findings == []
        world.catch_up(10)
        world.catch_up(70)

    pack = verified(world, batch)

    assert [Decimal(one.figures["outstanding"]) for one in pack.instructions[1:]] == [
        Decimal("32012.8"),
        Decimal("12.8"),
    ]
    assert pack.findings == []


def test_an_entry_that_the_ledger_lacks_is_reported(world):
    batch = world.open_batch()
    world.firm.delay_ledger(86400)
    world.pay(batch, "USD")
    world.catch_up(600)

    assert [(one.kind, one.asset) for one in verified(world, batch).findings] == [
        ("ledger_missing", "USD"),
    ]


def test_an_automatic_payment_carries_its_policy(world):
    world.run("mirror.reference")
    usd, btc = (
        {"auto_leg_limit": "50000", "auto_daily_limit": "90000"},
        {"auto_leg_limit": "0.00000000"},
    )
    limits = {"assets": {"USD": usd, "BTC": btc}}
    version = change_controls(actor=world.admin, account=world.account, policy=limits)
    approve_controls(actor=person("second-admin", "admin"), version=version)
    batch = world.open_batch()
    world.run("instructions.autopay", "instructions.run")
    files = members(io.BytesIO(content(downloads.evidence_pack(actor=world.operator, batch=batch))))

    payment = verify(zipped(files)).instructions[-1]

    assert (payment.approvals, payment.authority.version, payment.authority.decided_by) == (
        [],
        version.pk,
        "second-admin",
    )
    as_first_stored = files["instructions.jsonl"].replace(b'"0.00000000"', b'"0E-8"')
    assert (
        verify(
            zipped(with_every_hash_fixed(files | {"instructions.jsonl": as_first_stored})),
        ).findings
        == []
    )
    files["instructions.jsonl"] = files["instructions.jsonl"].replace(b'"50000"', b'"30000"')
    with pytest.raises(CheckFailed, match="No person and no policy"):
        verify(zipped(with_every_hash_fixed(files)))


def test_rows_from_an_upload_are_named_as_unchecked(world):
    trade = world.firm.prime_trade("BTC-USD", "buy", quantity="1", price="64000", hidden=True)
    batch = world.open_batch()
    fields = {
        "TradeID": trade,
        "Symbol": "BTC-USD",
        "Side": "Buy",
        "Quantity": "1",
        "Amount": "64000",
    }
    times = dict.fromkeys(("Timestamp", "TransactTime"), "2026-12-01T09:00:00Z")
    saved = dumps({"type": "Trade", "data": [fields | times | {"TradeStatus": "Confirmed"}]})
    upload_file(
        actor=world.operator,
        account=world.account,
        name="saved.jsonl",
        file=io.BytesIO(saved),
    )

    pack = verified(world, batch)

    assert [(source.kind, source.origin, count) for source, count in pack.unchecked] == [
        ("upload", "saved.jsonl", 1),
    ]
    assert set(pack.proofs.values()) == {"proven"}
