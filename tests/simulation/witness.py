"""Noting, on the true clock, what the service knew, sent and announced.

Its own times follow the host's clock.
"""

import json

from tests.simulation.auditor.case import UNIT
from tests.simulation.auditor.facts import Announcement, Glimpse, Sending
from tests.simulation.stage import query


def glimpse(stage):
    firm, account_id = stage.firm, stage.account.pk
    trades = query(
        "SELECT trade_id, revision FROM mirror_trade WHERE account_id = %s AND NOT from_file",
        account_id,
    )
    entries = query(
        "SELECT entry_id FROM mirror_ledgerentry WHERE account_id = %s AND NOT from_file",
        account_id,
    )
    cash = {asset: firm.balance(asset) + firm.balance(f"{asset}.F") for asset in UNIT}
    return Glimpse(cash, set(trades), {entry_id for (entry_id,) in entries})


def note_sending(stage):
    sending = query(
        (
            "SELECT id FROM instructions_instruction WHERE account_id = %s AND kind ="
            " 'settle_leg' AND state = 'sending'"
        ),
        stage.account.pk,
    )
    note = Sending(
        time=stage.clock.true_time(),
        host_time=stage.clock.host_time(),
        instructions=[pk for (pk,) in sending],
        stopped_by=set(stage.facts.stopped_by),
        glimpse=glimpse(stage),
    )
    stage.facts.sendings.append(note)


def note_announcements(stage):
    facts, now = stage.facts, stage.clock.true_time()
    if not (facts.schedules or facts.left):
        return
    for (batch_id,) in query(
        "SELECT kraken_id FROM batches_batch WHERE account_id = %s",
        stage.account.pk,
    ):
        facts.mirrored_at.setdefault(batch_id, now)
    events = query(
        """SELECT id, type, data::text FROM events_event
        WHERE account_id = %s AND type IN ('leg.due_soon', 'leg.held', 'schedule.missed') ORDER
            BY id""",
        stage.account.pk,
    )
    for pk, type, data in events:
        if pk not in facts.announcements:
            facts.announcements[pk] = Announcement(now, type, json.loads(data))
            stage.count(f"announced {type}")
