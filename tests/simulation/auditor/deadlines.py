"""Nothing becomes late in silence: a leg is announced before it is due, and a cut-off with no batch
as missed.
"""

import math
from datetime import UTC, datetime, timedelta

NOTICE_SECONDS = 120  # a service that has been up for this long has had time to notice
SENDING_SECONDS = 120  # a batch that was asked for as the window closed may come this much later


def judge(case):
    for schedule, until in _versions(case.facts):
        yield from _legs(case, schedule, until)
        if schedule.enabled:
            yield from _cut_offs(case, schedule, until)
    yield from _held_legs(case)


def _held_legs(case):
    """With or without a schedule, people hear of a wrong or unproven leg that is left unpaid."""
    announced = [one.data for one in case.facts.announcements.values() if one.type == "leg.held"]
    held = {(data["batch"], data["asset"]) for data in announced}
    for batch_id, asset in sorted(case.facts.left - held):
        batch = case.batches[batch_id]
        unproven = (case.facts.hidden - case.facts.forged) & set(batch.trade_ids)
        if batch.legs[asset].can_settle and (unproven or case.error(batch, asset)):
            yield f"late in silence: {batch_id} {asset} is held, and nobody was told"


def _versions(facts):
    """Each version of a schedule, and when the next replaced it."""
    for index, schedule in enumerate(facts.schedules):
        later = [
            one.since
            for one in facts.schedules[index + 1 :]
            if one.asset_kind == schedule.asset_kind
        ]
        yield schedule, min([facts.ended_at, *later])


def _legs(case, schedule, until):
    for batch, leg in case.legs:
        due = float(batch.created_at) + schedule.settle_within_minutes * 60
        if (batch.asset_kind, leg.direction) != (schedule.asset_kind, "outgoing") or due > until:
            continue
        if any(
            transfer.time <= due and transfer.outcome in ("completed", "pending")
            for transfer in leg.transfers
        ):
            continue
        known_at = case.facts.mirrored_at.get(batch.id, math.inf)
        could_warn_from = max(due - schedule.warn_before_minutes * 60, schedule.since, known_at)
        if _seconds_up(case.facts, could_warn_from, due) >= NOTICE_SECONDS and not _warned(
            case.facts,
            batch,
            leg,
            due,
        ):
            yield (
                f"late in silence: {batch.id} {leg.asset} was due at {_shown(due)},"
                " and nobody was warned"
            )


def _warned(facts, batch, leg, due):
    return any(
        one.type == "leg.due_soon"
        and (one.data["batch"], one.data["asset"]) == (batch.id, leg.asset)
        for one in facts.announcements.values()
        if one.time < due
    )


def _seconds_up(facts, start, end):
    """For how long the service ran, with a clock that was not behind."""
    slow = [(since, until) for since, until, ahead in facts.wrong_clocks if ahead < 0]
    seconds = 0
    for since, until in sorted([*facts.outages, *slow, (end, end)]):
        seconds += max(min(since, end) - start, 0)
        start = max(start, until)
    return seconds


def _cut_offs(case, schedule, until):
    missed = [
        datetime.fromisoformat(one.data["cut_off"]).timestamp()
        for one in case.facts.announcements.values()
        if one.type == "schedule.missed" and one.data["asset_kind"] == schedule.asset_kind
    ]
    for cut_off in _cut_offs_between(
        schedule,
        schedule.since,
        until - schedule.catch_up_minutes * 60,
    ):
        closed_at = cut_off + schedule.catch_up_minutes * 60 + SENDING_SECONDS
        # One announcement covers the cut-offs before it too.
        if _trades_left(case, schedule.asset_kind, cut_off, closed_at) and not any(
            at >= cut_off for at in missed
        ):
            yield (
                f"late in silence: the cut-off of {_shown(cut_off)} got no batch,"
                " and was not announced as missed"
            )


def _cut_offs_between(schedule, start, end):
    day = datetime.fromtimestamp(start, UTC).date()
    while datetime.combine(day, min(schedule.cut_offs), UTC).timestamp() < end:
        instants = (datetime.combine(day, at, UTC).timestamp() for at in schedule.cut_offs)
        yield from (instant for instant in instants if start < instant < end)
        day += timedelta(days=1)


def _trades_left(case, asset_kind, cut_off, closed_at):
    in_time = [batch for batch in case.batches.values() if batch.created_at <= closed_at]
    batched = {trade_id for batch in in_time for trade_id in batch.trade_ids}
    return any(
        (trade.asset_kind, trade.status) == (asset_kind, "Confirmed") and trade.revised_at < cut_off
        for trade in case.firm.trades
        if trade.id not in batched
    )


def _shown(time):
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%d %H:%M:%S}"
