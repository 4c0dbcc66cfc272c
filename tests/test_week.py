"""A week in London around Easter 2027: two holidays, and the clocks go forward in between."""

import csv
import io
from collections import Counter
from datetime import UTC, datetime, time, timedelta
from decimal import Decimal

import pytest
from standardwebhooks import Webhook

from accounts.models import AuditEntry
from settlement.instructions.schedules import set_schedule
from settlement.reports.downloads import evidence_pack, period_journal
from settlement.reports.pack.verifier import verify
from tests.events.support import Receiver, serving, slack_to, webhook_to

pytestmark = pytest.mark.slow


def march(day, hour, minute=0):
    return datetime(2027, 3, day, hour, minute, tzinfo=UTC)


def test_a_week_of_settlement(make_world, clock):
    clock.move_to(march(24, 8))
    world = make_world(locks_legs=False, confirm_delay_seconds=60, transfer_delay_seconds=20)
    calendar = {"cut_offs": [time(16)], "time_zone": "Europe/London", "calendars": ["lse"]}
    with serving(Receiver()) as back_office, serving(Receiver()) as chat:
        _, secret = webhook_to(back_office)
        slack_to(chat)
        verified = []

        def consume(handler):
            request = back_office.requests[-1]
            Webhook(secret).verify(request.body, request.headers)
            verified.append(request.headers["webhook-id"])
            handler.reply(200)

        back_office.answer = consume
        world.set_controls(
            policy={"assets": {"USD": {"auto_leg_limit": "50000", "auto_daily_limit": "100000"}}},
        )
        set_schedule(actor=world.admin, account=world.account, asset_kind="currency", **calendar)
        world.sync()

        def day(number, quantity, cut_off_hour=16):
            """Trade in the morning, and let the cut-off and ten minutes go by.

            Returns that day's alerts.
            """
            heard = len(chat.requests)
            clock.move_to(march(number, 10))
            world.firm.prime_trade("BTC-USD", "buy", quantity=quantity, price="64000", fee="12.80")
            world.sync()
            clock.move_to(march(number, cut_off_hour))
            for seconds in (0, 1, 65, 5, 30, 30, 400):
                world.wait(seconds)
                world.run("events.publish", "events.send")
            return [body["text"] for body in chat.bodies[heard:]]

        def latest():
            return world.account.batches.latest("created_at")

        assert (day(24, "0.5"), latest().status) == ([], "completed")
        assert (
            not AuditEntry.objects.filter(action__startswith="instruction.")
            .exclude(actor="")
            .exists()
        )

        [alert] = day(25, "2")
        assert "over the limit" in alert and latest().status != "completed"
        world.pay(latest(), "USD")
        for seconds in (30, 30):
            world.wait(seconds)
        assert latest().status == "completed"

        for holiday in (26, 29):
            assert day(holiday, "0.1") == []
        assert (day(30, "0.2", cut_off_hour=15), latest().status, latest().trade_count) == (
            [],
            "completed",
            3,
        )

        world.firm.overstate_leg("USD", by="12.80")
        alert, held = day(31, "0.5", cut_off_hour=15)
        assert "The USD leg" in held and "is held" in held
        assert "USD" in alert and world.blockers(latest(), "USD") == ["proof_mismatch"]
        assert [kind for kind, *_ in world.breaks()] == ["leg_mismatch"]

    batches = list(world.account.batches.order_by("created_at"))
    made = [batch.created_at.replace(second=0, microsecond=0) for batch in batches]
    cut_offs = [march(24, 16), march(25, 16), march(30, 15), march(31, 15)]
    assert all(
        timedelta() <= at - due < timedelta(minutes=2)
        for at, due in zip(made, cut_offs, strict=True)
    )
    assert [paid.batch for paid in world.firm.payments] == [
        batch.kraken_id for batch in batches[:3]
    ]
    assert len(verified) == len(set(verified)) == world.account.events.count()

    journal = period_journal(
        actor=world.admin,
        account=world.account,
        since=march(1, 0),
        until=march(31, 23),
    )
    totals = Counter()
    for line in csv.DictReader(io.TextIOWrapper(journal.file, encoding="utf-8-sig")):
        totals[line["entry_id"], line["asset"]] += Decimal(line["debit"] or 0) - Decimal(
            line["credit"] or 0,
        )
    assert len(totals) > 12 and not any(totals.values())

    packs = [evidence_pack(actor=world.admin, batch=batch) for batch in batches]
    proofs = [verify(pack.file, pack.manifest_sha256).proofs["USD"] for pack in packs]
    assert proofs == ["proven", "proven", "proven", "mismatch"]
