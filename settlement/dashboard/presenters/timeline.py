"""What happened, in order, from events and the audit log."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime

from django.db.models import Q

from accounts.models import AuditEntry
from settlement.batches.models import Batch
from settlement.dashboard.presenters.wording import words
from settlement.instructions.models import Instruction

_WORDS = {
    "instruction.sending": "Sent to Kraken",
    "instruction.succeeded": "Accepted by Kraken",
    "instruction.unknown": "Outcome unknown",
    "instruction.void": "Voided",
}


@dataclass(frozen=True)
class TimelineItem:
    at: datetime
    text: str
    actor: str = ""
    note: str = ""
    about: str = ""


def instruction_timeline(
    instructions: Iterable[Instruction],
    *,
    named: bool = False,
) -> list[TimelineItem]:
    """Newest first. `named` says in each item which instruction the item is about."""
    by_subject = {str(instruction): instruction for instruction in instructions}
    entries = AuditEntry.objects.filter(subject__in=by_subject).order_by("-id")
    if named:
        entries = entries.exclude(action__in=["instruction.queued", "instruction.sending"])
    return [
        _timeline_item(entry, by_subject[entry.subject].summary if named else "")
        for entry in entries
    ]


def batch_timeline(batch: Batch) -> list[TimelineItem]:
    events = (
        batch.account.events.filter(subject=f"batch:{batch}")
        .exclude(type="batch.created")
        .order_by("-id")
    )
    made_it = Q(kind=Instruction.Kind.CREATE_BATCH, result__batch=batch.kraken_id)
    instructions = batch.account.instructions.filter(Q(leg__in=batch.legs.all()) | made_it)
    steps = [
        *(TimelineItem(event.at, event.summary) for event in events),
        *instruction_timeline(instructions, named=True),
        TimelineItem(batch.created_at, "Kraken created the batch."),
    ]
    return sorted(steps, key=lambda step: step.at, reverse=True)


def _timeline_item(entry: AuditEntry, about: str) -> TimelineItem:
    after = entry.after or {}
    text = _WORDS.get(entry.action) or words(
        entry.action.removeprefix("instruction.").replace(".", " "),
    )
    override = after.get("override_reason") if entry.action == "instruction.requested" else ""
    note = f"Override: {override}" if override else after.get("detail", "")
    return TimelineItem(entry.at, text, entry.actor, note, about)
